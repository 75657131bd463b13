"""How a problem is to be solved."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from triqs_vca.numerics.linalg import Array

NAMES = ("V", "t", "eps_f", "eps_s", "B_x")
"""The parameters of the reference system that can be shifted."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that proposes the nearest known word, or nothing."""
    lower = {name.lower(): name for name in known}
    nearest = get_close_matches(str(word).lower(), lower, n=1)
    return f" Did you mean {lower[nearest[0]]!r}?" if nearest else ""


def _check_choice(what: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{what} must be one of {', '.join(map(repr, choices))}; got {value!r}.{suggestion(value, choices)}"
        )


def _checked_shift(name: str, value: Any) -> float | Array:
    _check_choice("Each name in shifts", name, NAMES)
    array = np.array(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not np.isfinite(array).all():
        raise ValueError(f"shifts[{name!r}] must be a finite real number, or one per spin-orbital; got {value!r}.")
    return array.astype(float) if array.ndim else float(array)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The choices of the method.

    Attributes:
        n_bath: Bath sites per orbital in the cluster; the paper's L is `n_bath + 1`. None chooses by orbital count.
        reference: "fit" fits the cluster's bath to the hybridization; "chain" takes the start of its chain.
        method: "omega" makes the grand potential stationary, "sc" is self-consistent, "cpt" varies nothing.
        vary: Names out of "V", "t", "eps_f", "eps_s" and "B_x". None chooses by the problem's symmetry.
        shifts: x' - x by those names, in energy: fixed values, or starting values of the varied ones.
            Each is a number, or an array with an entry for each spin-orbital.
        engine: How the cluster is solved: "exact", "iterative", "selected", or "auto" for the one that suits each part.
        effort: The iterative and the selected engine keep this multiple of their usual number of states.
        spectra: Spend a few times the work on a smooth and converged real axis.
    """

    n_bath: int | None = None
    reference: str = "fit"
    method: str = "omega"
    vary: Sequence[str] | None = None
    shifts: Mapping[str, Any] = field(default_factory=dict)
    engine: str = "auto"
    effort: float = 1.0
    spectra: bool = False

    def __post_init__(self) -> None:
        if self.n_bath is not None:
            if isinstance(self.n_bath, bool) or not isinstance(self.n_bath, Integral):
                raise TypeError(f"n_bath must be an integer; got {self.n_bath!r}.")
            if self.n_bath < 0:
                raise ValueError(f"n_bath must not be negative; got {self.n_bath}.")
            object.__setattr__(self, "n_bath", int(self.n_bath))
        _check_choice("reference", self.reference, ("fit", "chain"))
        _check_choice("method", self.method, ("omega", "sc", "cpt"))
        _check_choice("engine", self.engine, ("auto", "exact", "iterative", "selected"))
        if isinstance(self.effort, bool) or not isinstance(self.effort, Real) or not 0.1 <= float(self.effort) < np.inf:
            raise ValueError(f"effort must be a finite number of at least 0.1, where 1 is usual; got {self.effort!r}.")
        if not isinstance(self.spectra, bool | np.bool_):
            raise TypeError(f"spectra must be True or False; got {self.spectra!r}.")
        object.__setattr__(self, "effort", float(self.effort))
        object.__setattr__(self, "spectra", bool(self.spectra))
        if not isinstance(self.shifts, Mapping | None):
            raise TypeError(f"shifts must be a dict such as {{'V': -0.1}}; got {self.shifts!r}.")
        object.__setattr__(self, "shifts", {k: _checked_shift(k, v) for k, v in (self.shifts or {}).items()})
        if self.vary is not None:
            self._check_vary([self.vary] if isinstance(self.vary, str) else list(self.vary))

    def _check_vary(self, names: list[str]) -> None:
        for name in names:
            _check_choice("Each name in vary", name, NAMES)
        if names and self.method == "cpt":
            raise ValueError(f"method='cpt' varies nothing, but vary={names}. Fixed values go in shifts.")
        if self.method == "sc" and self.reference == "fit" and {"t", "eps_s"} & set(names):
            raise ValueError(
                "method='sc' with 't' or 'eps_s' compares sites of the cluster with those of the physical bath, "
                "and a fitted bath has none in common with it. Use reference='chain'."
            )
        object.__setattr__(self, "vary", tuple(name for name in NAMES if name in names))

    @property
    def flips_spin(self) -> bool:
        return "B_x" in self.shifts or "B_x" in (self.vary or ())


def listed(options: Options) -> dict[str, Any]:
    """Return every option as plain Python values. Whatever compares or records options goes through this."""
    values = {option.name: getattr(options, option.name) for option in fields(options)}
    return values | {"shifts": {name: np.asarray(options.shifts[name]).tolist() for name in sorted(options.shifts)}}
