"""Hybridizations: in closed form, as poles, or from values on one of three axes."""

from triqs_vca.bath.hybridization import BCS, Density, Semicircle, Sum
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.numerics.poles import Poles

__all__ = ["BCS", "Density", "Matsubara", "Poles", "Semicircle", "Sum"]
