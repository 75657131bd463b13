"""Checks of the plain numbers that a user passes."""

from numbers import Real
from typing import Any

import numpy as np

from triqs_vca.numerics.linalg import Array


def checked_number(value: Any, name: str) -> float:
    """Return a user's finite real number as a plain float."""
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite; got {value!r}.")
    return float(value)


def checked_temperature(value: Any) -> float:
    """Return a user's temperature as a plain float."""
    temperature = checked_number(value, "temperature")
    if temperature < 0:
        raise ValueError(f"temperature must not be negative; got {value!r}.")
    return temperature


def checked_energies(values: Any, name: str) -> Array:
    """Return a user's real numbers as a new, flat array of floats."""
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or len(array) == 0 or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be a flat array of finite real numbers; got {array.dtype} of shape {array.shape}."
        )
    return array.astype(float)
