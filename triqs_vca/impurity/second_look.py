"""The choice between a plan and the alternative that it names, which takes a first look at the problem.

For two orbitals, or one in a superconductor, the short bath is fitted early, and a longer one takes over if it fits
poorly. For a warm shell a draft is solved, and the ground state takes over if the temperature is far below its scale.
Any other bath is built in `outline.py`.
"""

from dataclasses import replace

from triqs_vca.impurity.engine_choice import (
    is_paired_orbital,
)
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.baths.short_bath import is_far_below_the_mesh
from triqs_vca.method.baths.thermal_bath import ThermalFit, regime_of
from triqs_vca.method.expense import check_memory
from triqs_vca.method.plan import ClusterBath, Plan, Report
from triqs_vca.method.reuse import Reuse
from triqs_vca.model.subsystem import Subsystem

_POOR_FIT = 0.03
"""Two orbitals get a longer bath if five sites put Z off by more than this share."""

_POOR_IF_PAIRED = 1e-3
"""One orbital in a superconductor stays with the exact engine as long as its sites fit to this relative error."""


def _fits_poorly(system: Subsystem, fit: FittedBath | None) -> bool:
    """Tell whether a longer bath would do better. A moment that is free on the whole mesh needs none."""
    if fit is None:
        return False
    if is_paired_orbital(system):
        return fit.error > _POOR_IF_PAIRED
    return fit.error_of_Z > _POOR_FIT and not is_far_below_the_mesh(system, fit.kondo_scale)


def _warm_or_cold(system: Subsystem, plan: Plan, reuse: Reuse, report: Report) -> tuple[Plan, ClusterBath | None]:
    """Choose between a plan for thermal states and its `colder` one. For a nearly unchanged problem, the last stays."""
    colder = plan.colder
    assert colder is not None
    assert isinstance(plan.bath, ThermalFit)
    for candidate in (plan, colder):
        if reuse.near(candidate.key):
            return candidate, None

    before = reuse.first_guess(plan.key)
    had_either = before is not None or reuse.first_guess(colder.key) is not None
    was_cold = before is None if had_either else None
    regime = regime_of(system, plan, report)
    if regime.is_cold(was_cold):
        check_memory(system, colder)
        return colder, None
    return plan, plan.bath.in_regime(system, regime, before)


def reconsider(system: Subsystem, plan: Plan, reuse: Reuse, report: Report) -> tuple[Plan, ClusterBath | None]:
    """Choose between a plan and its `colder` one by the temperature, or its `longer` one by how well its bath fits.

    Two rules serve a DMFT loop. While the loop's bath moves by more than the error of the short fit, the short bath is
    good enough for several orbitals. While the input moves by less, a longer bath stays, so that the loop cannot flip
    between the two.

    Returns:
        The plan to follow, and its bath if that was built here.
    """
    if plan.colder is not None:
        return _warm_or_cold(system, plan, reuse, report)
    longer = plan.longer
    if longer is None:
        return plan, None

    # For a nearly unchanged problem, the last solve decides.
    if reuse.near(longer.key):
        return longer, None
    last = reuse.near(plan.key)
    if last and not _fits_poorly(system, last.bath):
        return plan, None

    bath = plan.bath.build(system, plan, reuse.first_guess(plan.key), report)
    error = bath.fit.error if bath.fit else 0.0
    fits_poorly = _fits_poorly(system, bath.fit)
    if fits_poorly and system.coupled_orbitals > 1 and reuse.is_passing_through(error):
        return replace(plan, reason="two orbitals whose bath is still changing"), bath
    if fits_poorly or reuse.stays_with(longer.key, error):
        check_memory(system, longer, f" It was chosen for {longer.reason}; n_bath={plan.bath.n_bath} is rougher.")
        return longer, None
    return plan, bath
