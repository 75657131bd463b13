"""A dot's self-energy in a steady state, in a form that is causal by construction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.numerics.hilbert import hilbert_transform
from triqs_vca.numerics.linalg import Array

_ON_NODE = 1e-9
"""Re Sigma is taken at this share of the distance to the next node above the axis, where its logarithms are finite."""


@dataclass(frozen=True, eq=False)
class KeldyshSigma:
    """The interaction of one spin, as a further lead: Sigma(z) = static + int dw rate(w) / (pi (z - w)).

    Attributes:
        static: The Hartree term.
        w: The nodes, between which both rates are linear.
        rate: -Im Sigma, which is not negative.
        filled: The part Im Sigma^< / 2 of that rate which brings electrons in, from zero to `rate`.
    """

    static: float
    w: Array
    rate: Array
    filled: Array

    def __call__(self, z: Array) -> Array:
        """Return Sigma off the real axis."""
        return self.static + hilbert_transform(self.w, self.rate[:, None] / np.pi, z).ravel()

    @cached_property
    def _on_nodes(self) -> Array:
        """The retarded Sigma at the nodes."""
        real_part = self(self.w + 1j * _ON_NODE * np.gradient(self.w)).real
        return real_part - 1j * self.rate

    def retarded(self, w: Array) -> Array:
        """Return Sigma(w + i0)."""
        return np.interp(w, self.w, self._on_nodes)

    def inflow(self, w: Array) -> Array:
        """Return the `filled` part of the rate."""
        return np.interp(w, self.w, self.filled)
