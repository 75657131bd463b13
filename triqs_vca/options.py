"""The user's choices of how a problem is to be solved, and the checks of their values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from triqs_vca.numerics.linalg import Array

NAMES = ("V", "t", "eps_f", "eps_s", "B_x")
"""The parameters of the reference system that can be shifted: the hopping V from the impurity to the chain, the
hopping t along the chain, the impurity's level eps_f, the sites' level eps_s, and a field B_x that flips the spin."""

_LEAST_EFFORT = 0.1
"""The smallest `effort` that is accepted: a tenth of the states that a truncating engine usually keeps."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that proposes the known word nearest to a misspelt one, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = get_close_matches(str(word).lower(), by_lower_case, n=1)
    if not nearest:
        return ""
    return f" Did you mean {by_lower_case[nearest[0]]!r}?"


def _check_choice(what: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is none of the `choices`. `what` names it in the message."""
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise ValueError(f"{what} must be one of {allowed}; got {value!r}.{suggestion(value, choices)}")


def _checked_n_bath(n_bath: Any) -> int | None:
    """Return the number of bath sites as a plain int, or None if it is left open."""
    if n_bath is None:
        return None
    if isinstance(n_bath, bool) or not isinstance(n_bath, Integral):
        raise TypeError(f"n_bath must be an integer; got {n_bath!r}.")
    if n_bath < 0:
        raise ValueError(f"n_bath must not be negative; got {n_bath}.")
    return int(n_bath)


def _checked_effort(effort: Any) -> float:
    """Return the effort as a plain float."""
    is_number = isinstance(effort, Real) and not isinstance(effort, bool)
    if not is_number or not _LEAST_EFFORT <= float(effort) < np.inf:
        raise ValueError(
            f"effort must be a finite number of at least {_LEAST_EFFORT}, where 1 is usual; got {effort!r}."
        )
    return float(effort)


def _checked_spectra(spectra: Any) -> bool:
    """Return the switch for smooth spectra as a plain bool."""
    if not isinstance(spectra, bool | np.bool_):
        raise TypeError(f"spectra must be True or False; got {spectra!r}.")
    return bool(spectra)


def _checked_shift(name: str, value: Any) -> float | Array:
    """Return the shift of one parameter as a float, or as a new array with a float for each spin-orbital."""
    _check_choice("Each name in shifts", name, NAMES)
    array = np.array(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not np.isfinite(array).all():
        raise ValueError(f"shifts[{name!r}] must be a finite real number, or one per spin-orbital; got {value!r}.")
    return array.astype(float) if array.ndim else float(array)


def _checked_shifts(shifts: Any) -> dict[str, float | Array]:
    """Return the shifts as a new dict. None stands for no shifts."""
    if shifts is None:
        return {}
    if not isinstance(shifts, Mapping):
        raise TypeError(f"shifts must be a dict such as {{'V': -0.1}}; got {shifts!r}.")
    return {name: _checked_shift(name, value) for name, value in shifts.items()}


def _checked_vary(vary: Sequence[str] | None, method: str, reference: str) -> tuple[str, ...] | None:
    """Return the names of the varied parameters in the order of `NAMES`, or None if they are left open."""
    if vary is None:
        return None
    names = [vary] if isinstance(vary, str) else list(vary)
    for name in names:
        _check_choice("Each name in vary", name, NAMES)
    if names and method == "cpt":
        raise ValueError(f"method='cpt' varies nothing, but vary={names}. Fixed values go in shifts.")
    varies_bath_sites = "t" in names or "eps_s" in names
    if method == "sc" and reference == "fit" and varies_bath_sites:
        raise ValueError(
            "method='sc' with 't' or 'eps_s' compares sites of the cluster with those of the physical bath, "
            "and a fitted bath has none in common with it. Use reference='chain'."
        )
    return tuple(name for name in NAMES if name in names)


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
        """Check each option, and replace it by its plain form, so that equal choices are recorded alike."""
        object.__setattr__(self, "n_bath", _checked_n_bath(self.n_bath))
        _check_choice("reference", self.reference, ("fit", "chain"))
        _check_choice("method", self.method, ("omega", "sc", "cpt"))
        _check_choice("engine", self.engine, ("auto", "exact", "iterative", "selected"))
        object.__setattr__(self, "effort", _checked_effort(self.effort))
        object.__setattr__(self, "spectra", _checked_spectra(self.spectra))
        object.__setattr__(self, "shifts", _checked_shifts(self.shifts))
        object.__setattr__(self, "vary", _checked_vary(self.vary, self.method, self.reference))

    @property
    def flips_spin(self) -> bool:
        """Whether the reference system has the transverse field B_x, either fixed or varied."""
        is_varied = self.vary is not None and "B_x" in self.vary
        return "B_x" in self.shifts or is_varied


def listed(options: Options) -> dict[str, Any]:
    """Return every option as plain Python values. Whatever compares or records options goes through this."""
    values = {option.name: getattr(options, option.name) for option in fields(options)}
    values["shifts"] = {name: np.asarray(options.shifts[name]).tolist() for name in sorted(options.shifts)}
    return values
