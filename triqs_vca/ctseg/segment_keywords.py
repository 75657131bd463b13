"""What becomes of CT-SEG's `solve()` keywords."""

from collections.abc import Mapping
from typing import Any

from triqs_vca.options import suggestion

DEFAULTS: dict[str, Any] = {
    "n_tau_G": 0,
    "n_tau_chi2": 0,
    "measure_G_tau": True,
    "measure_F_tau": False,
    "measure_densities": True,
    "measure_nn_static": False,
    "measure_nn_tau": False,
    "measure_Sperp_tau": False,
    "measure_state_hist": False,
    "measure_pert_order": True,
    "measure_average_sign": True,
    "histogram_max_order": 1000,
}
"""CT-SEG's keywords that say what `results` holds, with its defaults. Those for sampling are the same as CT-HYB's."""


def split_keywords(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords of `DEFAULTS`, completed by these; and the others, which are for `VCASolver.solve`."""
    own = DEFAULTS | {name: value for name, value in keywords.items() if name in DEFAULTS}
    for name in ("n_tau_G", "n_tau_chi2"):
        if not isinstance(own[name], int) or own[name] < 0 or own[name] == 1:
            raise ValueError(f"{name} must be an integer of at least 2, or 0 for the constructor's; got {own[name]!r}.")

    others = {name: value for name, value in keywords.items() if name not in DEFAULTS}
    for name in others:
        is_misspelt = name.startswith("measure_") and not name.startswith(
            ("measure_O_", "measure_G2", "measure_density")
        )
        if is_misspelt:
            raise TypeError(f"solve() got the unknown keyword {name!r}.{suggestion(name, list(DEFAULTS))}")
    return own, others
