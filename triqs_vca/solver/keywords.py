"""What becomes of CT-HYB's `solve()` keywords."""

from collections.abc import Mapping
from copy import deepcopy
from numbers import Real
from typing import Any

from triqs_vca.impurity import Solution
from triqs_vca.model.fock import occupations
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

_HARMLESS_LIMIT = 0.01
"""A limit of the particle number that takes less than this share of G's weight only serves to speed up sampling."""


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


def check_particle_numbers(keywords: Mapping[str, Any], solution: Solution) -> None:
    """Refuse a `loc_n_min` or `loc_n_max` that would change the solution, which has been found with all states.

    A limit takes from G the transitions that lead beyond it. Their share is at most the probability that the impurity
    has the limiting number of particles, or one beyond that.
    """
    size = sum(len(block) for block in solution.occupation.values())
    least = keywords.get("loc_n_min") or 0
    most = size if keywords.get("loc_n_max") is None else keywords["loc_n_max"]
    if least <= 0 and most >= size:
        return
    numbers = occupations(size).sum(axis=1)
    probabilities = solution.density_matrix.diagonal().real
    at_lower_limit = probabilities[numbers <= least].sum() if least > 0 else 0.0
    at_upper_limit = probabilities[numbers >= most].sum() if most < size else 0.0
    for keyword, probability in (("loc_n_min", at_lower_limit), ("loc_n_max", at_upper_limit)):
        if probability > _HARMLESS_LIMIT:
            raise ValueError(
                f"{keyword}={keywords[keyword]} would change the result, since the impurity is at or beyond that limit "
                f"with the probability {probability:.2g}; but its particle number cannot be restricted. "
                f"Leave {keyword} out to solve with all states."
            )


def _is_known(keyword: str, value: Any) -> bool:
    """Tell whether the keyword is honoured, only steers sampling, or switches off some measurement of G2."""
    if keyword in (*_HONOURED, *_SAMPLING_DEFAULTS, *_WITHOUT_DEFAULT) or keyword.startswith(_SAMPLING_PREFIXES):
        return True
    return keyword.startswith("measure_G2_") and not value


def check_keywords(keywords: Mapping[str, Any]) -> None:
    """Accept the keywords of G2 and those that only steer Monte Carlo sampling, and refuse the others."""
    for keyword, value in keywords.items():
        if keyword in _OTHER_FORMS_OF_G2 and value:
            raise ValueError(
                f"{keyword} is not supported: G2 is computed on Matsubara frequencies only, "
                "by measure_G2_iw_ph, measure_G2_iw_pp or measure_G2_iw."
            )
        if keyword in ("loc_n_min", "loc_n_max") and not isinstance(value, Real | None):
            raise TypeError(f"{keyword} must be a number of particles; got {value!r}.")
        if keyword in _CONSTRUCTOR:
            raise TypeError(f"{keyword!r} is an argument of the constructor, not of solve().")
        if not _is_known(keyword, value):
            known = [*_OWN, *_HONOURED, *_SAMPLING_DEFAULTS, *_WITHOUT_DEFAULT]
            raise TypeError(f"solve() got the unknown keyword {keyword!r}.{suggestion(keyword, known)}")
