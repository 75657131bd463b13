"""Two-particle Green's functions, the three-point function and the local susceptibility, as NumPy arrays."""

from triqs_vca.two_particle.functions import TwoParticle
from triqs_vca.two_particle.measuring import measure

__all__ = ["TwoParticle", "measure"]
