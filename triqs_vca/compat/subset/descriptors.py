"""Lazy expressions: formulas such as `inverse(iOmega_n - 0.5)`, which `<<` evaluates on a function's mesh."""

from __future__ import annotations

import operator
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from triqs_vca.compat.subset.meshes import MeshImFreq, MeshReFreq

if TYPE_CHECKING:
    from triqs_vca.compat.subset.gf import Gf


def _deferred(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    """Make an arithmetic method of `Lazy` that only records `operation`; if `reflected`, for the right operand."""

    def method(lazy: Lazy, other: Any) -> Lazy:
        if not reflected:
            return Expression(operation, lazy, other)
        if isinstance(other, np.ndarray) and other.ndim > 0:
            raise TypeError("In TRIQS a matrix cannot stand to the left of a lazy expression. Put it on the right.")
        return Expression(operation, other, lazy)

    return method


class Lazy:
    """A function of frequency that has no mesh yet."""

    __array_ufunc__ = None  # NumPy scalars on the left then defer to the methods below

    __add__ = _deferred(operator.add)
    __radd__ = _deferred(operator.add, reflected=True)
    __sub__ = _deferred(operator.sub)
    __rsub__ = _deferred(operator.sub, reflected=True)
    __mul__ = _deferred(operator.mul)
    __rmul__ = _deferred(operator.mul, reflected=True)
    __truediv__ = _deferred(operator.truediv)

    def evaluate(self, like: Gf) -> Gf:
        """The values on the mesh, and with the target shape, of `like`."""
        raise NotImplementedError


class Expression(Lazy):
    """A function applied to operands of which at least one is lazy."""

    def __init__(self, function: Callable[..., Any], *operands: Any) -> None:
        self._function = function
        self._operands = operands

    def evaluate(self, like: Gf) -> Gf:
        values = [operand.evaluate(like) if isinstance(operand, Lazy) else operand for operand in self._operands]
        return self._function(*values)


def inverse(x: Any) -> Any:
    """The inverse of a Green's function, a lazy expression or a number."""
    if isinstance(x, Lazy):
        return Expression(inverse, x)
    if isinstance(x, np.ndarray) and x.size > 1:
        raise TypeError("TRIQS's inverse() takes an array's reciprocal entry by entry. Use numpy.linalg.inv.")
    return x.inverse() if hasattr(x, "inverse") else 1.0 / x


class Descriptor(Lazy):
    """A scalar function of frequency, times the identity."""

    def on_imaginary_axis(self, z: np.ndarray) -> np.ndarray:
        """The values at the Matsubara frequencies z = i w_n."""
        raise NotImplementedError

    def on_real_axis(self, w: np.ndarray) -> np.ndarray:
        """The retarded values at the real frequencies w."""
        raise NotImplementedError

    def evaluate(self, like: Gf) -> Gf:
        if isinstance(like.mesh, MeshImFreq):
            values = self.on_imaginary_axis(like.mesh._grid())
        elif isinstance(like.mesh, MeshReFreq):
            values = self.on_real_axis(like.mesh._grid())
        else:
            raise TypeError(f"{type(self).__name__} needs a frequency mesh, not {like.mesh}.")
        data = np.zeros(like.data.shape, complex)
        is_diagonal = like._identity() != 0
        data[:, is_diagonal] = values[:, None]
        return type(like)(mesh=like.mesh, data=data)


class Frequency(Descriptor):
    """The frequency itself: i w_n on a Matsubara mesh, w on a real one."""

    def on_imaginary_axis(self, z: np.ndarray) -> np.ndarray:
        return z

    def on_real_axis(self, w: np.ndarray) -> np.ndarray:
        return w


iOmega_n = Frequency()
Omega = Frequency()


def _half_bandwidth(value: Any) -> float:
    """The half bandwidth D, which must be positive and finite."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"The half bandwidth must be a positive number, not {value!r}.")
    return float(value)


class SemiCircular(Descriptor):
    """The Green's function of a semicircular band centred at -mu: 2 / (x + sqrt(x^2 - D^2)), x = z + mu.

    D is `half_bandwidth` and mu is `chem_potential`. The root's branch is the one that makes the function decay as 1/z.
    """

    def __init__(self, half_bandwidth: float, chem_potential: float = 0.0) -> None:
        self.half_bandwidth = _half_bandwidth(half_bandwidth)
        self.chem_potential = chem_potential

    def on_imaginary_axis(self, z: np.ndarray) -> np.ndarray:
        x = z + self.chem_potential
        root = 1j * np.copysign(1, x.imag) * np.sqrt(self.half_bandwidth**2 - x**2)
        return 2 / (x + root)

    def on_real_axis(self, w: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(self.chem_potential):
            raise TypeError("SemiCircular needs a real chemical potential on a real-frequency mesh.")
        x = w + self.chem_potential
        D = self.half_bandwidth
        phase = np.where(abs(x) < D, 1j, np.sign(x))  # The root is imaginary in the band, and real outside.
        root = phase * np.sqrt(abs(x**2 - D**2))
        return 2 / (x + root)

    def evaluate(self, like: Gf) -> Gf:
        if isinstance(like.mesh, MeshReFreq) and like.data[0].size > 1:
            raise TypeError(
                "On a real-frequency mesh TRIQS 3.2 writes SemiCircular into the off-diagonal entries too. "
                "Fill the entries one by one, as in g[0, 0] << SemiCircular(D)."
            )
        return super().evaluate(like)


class Wilson(Descriptor):
    """The Green's function of a flat band from -D to D: ln((z + D) / (z - D)) / 2D."""

    def __init__(self, half_bandwidth: float) -> None:
        self.half_bandwidth = _half_bandwidth(half_bandwidth)

    def on_imaginary_axis(self, z: np.ndarray) -> np.ndarray:
        D = self.half_bandwidth
        return -1j * np.copysign(1, z.imag) * np.arctan2(D, abs(z.imag)) / D

    def on_real_axis(self, w: np.ndarray) -> np.ndarray:
        D = self.half_bandwidth
        with np.errstate(divide="ignore"):  # the real part is infinite at the band edges
            real_part = (np.log(abs(w + D)) - np.log(abs(w - D))) / (2 * D)
        damping = np.where(abs(w) < D, 1j * np.pi, 0) / (2 * D)  # i pi times the density of states
        return real_part - damping
