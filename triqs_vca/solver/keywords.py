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
_HONOURED = ("off_diag_threshold", "imag_threshold", *g2_keywords.DEFAULTS)

_SAMPLING_DEFAULTS: dict[str, Any] = {
    **{"n_cycles": 0, "length_cycle": 50, "n_warmup_cycles": 5000, "max_time": -1},
    **{"random_seed": 34788, "random_name": "", "proposal_prob": {}, "use_trace_estimator": False},
    **{"partition_method": "autopartition", "quantum_numbers": [], "loc_n_min": 0, "loc_n_max": 2**31 - 1},
    **{"move_shift": True, "move_double": True, "move_global": {}, "move_global_prob": 0.05},
    **{"det_init_size": 100, "det_n_operations_before_check": 100, "det_singular_threshold": -1.0},
    **{"det_precision_warning": 1e-8, "det_precision_error": 1e-5},
    **{"measure_G_tau": True, "measure_G_l": False, "measure_O_tau_min_ins": 10, "measure_pert_order": False},
    **{"use_norm_as_weight": False, "performance_analysis": False, "nfft_buf_sizes": {}},
    **{"measure_G2_iwll_nfft_buf_size": 100, "measure_G2_n_tau": 10, "measure_G2_n_l": 20},
}
"""CT-HYB's defaults, which scripts read back from `last_solve_parameters`. It has none for `n_cycles`."""

_OTHER_FORMS_OF_G2 = ("measure_G2_tau", "measure_G2_iwll_pp", "measure_G2_iwll_ph")

_WITHOUT_DEFAULT = """
    perform_tail_fit fit_min_n fit_max_n fit_min_w fit_max_w fit_max_moment fit_known_moments perform_post_proc
    initial_configuration measure_g_tau measure_g_l measure_F_tau
""".split()  # noqa: SIM905

_CONSTRUCTOR = ("beta", "gf_struct", "n_iw", "n_tau", "n_l", "delta_interface", "n_w", "w_min", "w_max", "idelta")


class Parameters(dict[str, Any]):
    """Arguments by name, as CT-HYB's dict and as the attributes of its 4.0. An archive gets those that are not None."""

    _hdf5_format_ = "Dict"

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no parameter {name!r}.")
        return self[name]

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {name: sorted(v) if isinstance(v, set) else v for name, v in self.items() if v is not None}


def with_defaults(given: Mapping[str, Any]) -> Parameters:
    """Complete the arguments of a `solve` by CT-HYB's defaults."""
    defaults = deepcopy(_SAMPLING_DEFAULTS | g2_keywords.DEFAULTS) | dict.fromkeys(_OTHER_FORMS_OF_G2, False)
    return Parameters(defaults | dict(given))


def _refusal(keyword: str, value: Any, spin_orbitals: int) -> str | None:
    """Return why a known keyword cannot be honoured, an empty string if it does no harm, or None if it is unknown."""
    if keyword in ("loc_n_min", "loc_n_max"):
        restricts = value is not None and (value > 0 if keyword == "loc_n_min" else value < spin_orbitals)
        return "the impurity's particle number cannot be restricted" if restricts else ""
    if keyword in (*_SAMPLING_DEFAULTS, *_WITHOUT_DEFAULT) or keyword.startswith(("move_", "det_", "worm_")):
        return ""
    if keyword in _OTHER_FORMS_OF_G2 and value:
        return "G2 is computed on Matsubara frequencies only, by measure_G2_iw_ph, measure_G2_iw_pp or measure_G2_iw"
    if keyword in _HONOURED or (keyword.startswith("measure_G2_") and not value):
        return ""
    return None


def check_keywords(keywords: Mapping[str, Any], spin_orbitals: int) -> None:
    """Accept the keywords of G2 and those that only steer Monte Carlo sampling, and refuse the others."""
    for keyword, value in keywords.items():
        reason = _refusal(keyword, value, spin_orbitals)
        if reason is None and keyword in _CONSTRUCTOR:
            raise TypeError(f"{keyword!r} is an argument of the constructor, not of solve().")
        if reason is None:
            known = [*_OWN, *_HONOURED, *_SAMPLING_DEFAULTS, *_WITHOUT_DEFAULT]
            raise TypeError(f"solve() got the unknown keyword {keyword!r}.{suggestion(keyword, known)}")
        if reason:
            raise ValueError(f"{keyword} is not supported: {reason}.")
