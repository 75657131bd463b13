"""What becomes of CT-HYB's `solve()` keywords."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from triqs_vca.options import Options, listed, suggestion
from triqs_vca.solver import g2_keywords

_OWN = (
    "h_int",
    "h_loc0",
    "thermal",
    "broadening",
    "verbosity",
    "measure_O_tau",
    "measure_density_matrix",
    *listed(Options()),
)
"""This solver's own arguments of `solve`, which are suggested for a misspelt keyword."""

_HONOURED = ("off_diag_threshold", "imag_threshold", *g2_keywords.DEFAULTS)
"""CT-HYB's keywords that have their effect here too, and `measure_G2_n_bath`."""

_SAMPLING_DEFAULTS: dict[str, Any] = {
    "n_cycles": 0,
    "length_cycle": 50,
    "n_warmup_cycles": 5000,
    "max_time": -1,
    "random_seed": 34788,
    "random_name": "",
    "proposal_prob": {},
    "use_trace_estimator": False,
    "partition_method": "autopartition",
    "quantum_numbers": [],
    "loc_n_min": 0,
    "loc_n_max": 2**31 - 1,
    "move_shift": True,
    "move_double": True,
    "move_global": {},
    "move_global_prob": 0.05,
    "det_init_size": 100,
    "det_n_operations_before_check": 100,
    "det_singular_threshold": -1.0,
    "det_precision_warning": 1e-8,
    "det_precision_error": 1e-5,
    "measure_G_tau": True,
    "measure_G_l": False,
    "measure_O_tau_min_ins": 10,
    "measure_pert_order": False,
    "use_norm_as_weight": False,
    "performance_analysis": False,
    "nfft_buf_sizes": {},
    "measure_G2_iwll_nfft_buf_size": 100,
    "measure_G2_n_tau": 10,
    "measure_G2_n_l": 20,
}
"""CT-HYB's keywords that steer its sampling, and have no effect here.

The values are its defaults, which scripts read back from `last_solve_parameters`. It has none for `n_cycles`.
"""

_SAMPLING_PREFIXES = ("move_", "det_", "worm_")
"""Any keyword that starts like this steers Monte Carlo moves or determinants, and has no effect here."""

_OTHER_FORMS_OF_G2 = ("measure_G2_tau", "measure_G2_iwll_pp", "measure_G2_iwll_ph")
"""G2 in imaginary time or in Legendre polynomials, which is not computed. These keywords must be false."""

_WITHOUT_DEFAULT = (
    "perform_tail_fit",
    "fit_min_n",
    "fit_max_n",
    "fit_min_w",
    "fit_max_w",
    "fit_max_moment",
    "fit_known_moments",
    "perform_post_proc",
    "initial_configuration",
    "measure_g_tau",
    "measure_g_l",
    "measure_F_tau",
)
"""More keywords without effect. They appear in `last_solve_parameters` only if the caller named them."""

_CONSTRUCTOR = (
    "beta",
    "gf_struct",
    "n_iw",
    "n_tau",
    "n_l",
    "delta_interface",
    "n_w",
    "w_min",
    "w_max",
    "idelta",
    "superconducting",
)
"""The constructor's arguments. If `solve` gets one, the error says where it belongs."""


class Parameters(dict[str, Any]):
    """Arguments by name, read as `parameters["n_cycles"]` like CT-HYB's, or as `parameters.n_cycles` like its 4.0's.

    An archive gets the entries that are not None, with each set as a sorted list.
    """

    _hdf5_format_ = "Dict"

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no parameter {name!r}.")
        return self[name]

    def __reduce_to_dict__(self) -> dict[str, Any]:
        stored = {}
        for name, value in self.items():
            if isinstance(value, set):
                stored[name] = sorted(value)
            elif value is not None:
                stored[name] = value
        return stored


def with_defaults(given: Mapping[str, Any]) -> Parameters:
    """Complete the arguments of a `solve` by CT-HYB's defaults."""
    defaults = deepcopy(_SAMPLING_DEFAULTS | g2_keywords.DEFAULTS)
    defaults |= dict.fromkeys(_OTHER_FORMS_OF_G2, False)
    return Parameters(defaults | dict(given))


def _restricts_particle_number(keyword: str, value: Any, spin_orbitals: int) -> bool:
    """Tell whether the keyword is `loc_n_min` or `loc_n_max`, with a value that excludes states of the impurity."""
    if value is None:
        return False
    if keyword == "loc_n_min":
        return value > 0
    if keyword == "loc_n_max":
        return value < spin_orbitals
    return False


def _refusal(keyword: str, value: Any, spin_orbitals: int) -> str | None:
    """Return the reason if the keyword asks for something that CT-HYB can do and this solver cannot; otherwise None."""
    if _restricts_particle_number(keyword, value, spin_orbitals):
        return "the impurity's particle number cannot be restricted"
    if keyword in _OTHER_FORMS_OF_G2 and value:
        return "G2 is computed on Matsubara frequencies only, by measure_G2_iw_ph, measure_G2_iw_pp or measure_G2_iw"
    return None


def _is_known(keyword: str, value: Any) -> bool:
    """Tell whether the keyword is honoured, only steers sampling, or switches off some measurement of G2."""
    if keyword in (*_HONOURED, *_SAMPLING_DEFAULTS, *_WITHOUT_DEFAULT) or keyword.startswith(_SAMPLING_PREFIXES):
        return True
    return keyword.startswith("measure_G2_") and not value


def check_keywords(keywords: Mapping[str, Any], spin_orbitals: int) -> None:
    """Accept the keywords of G2 and those that only steer Monte Carlo sampling, and refuse the others."""
    for keyword, value in keywords.items():
        reason = _refusal(keyword, value, spin_orbitals)
        if reason is not None:
            raise ValueError(f"{keyword} is not supported: {reason}.")
        if keyword in _CONSTRUCTOR:
            raise TypeError(f"{keyword!r} is an argument of the constructor, not of solve().")
        if not _is_known(keyword, value):
            known = [*_OWN, *_HONOURED, *_SAMPLING_DEFAULTS, *_WITHOUT_DEFAULT]
            raise TypeError(f"solve() got the unknown keyword {keyword!r}.{suggestion(keyword, known)}")
