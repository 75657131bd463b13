"""The method's outline, for one independent part of a problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from triqs_vca.impurity.kondo_fit import fit_to_kondo_scale
from triqs_vca.impurity.limits import DEFAULT_MODES, check_memory
from triqs_vca.impurity.model import Model
from triqs_vca.impurity.options import Options
from triqs_vca.impurity.references import own_chain, whole_bath
from triqs_vca.impurity.variation import landscape_for, varied_names
from triqs_vca.impurity.warm_start import Memory, confirm, form_of, remember
from triqs_vca.variational.conditions import Point
from triqs_vca.variational.search import find_parameters

_DEPTH = 60
"""Lanczos vectors kept for the real axis. At a broadening of U/16 the spectrum has then converged to 0.2%."""

_DEPTH_IF_SMALL = 200
"""The same for a chain of up to `_SMALL` spin-orbitals, where more cost little."""

_SMALL = 20

_DEPTH_IF_EXACT = 600
"""The same for a cluster that holds the whole bath, whose single levels are physical."""


@dataclass(frozen=True, eq=False)
class Part:
    """A solved model. If the search failed, `point` is where it started."""

    model: Model
    point: Point
    varied: tuple[str, ...]
    exact: bool
    memory: Memory

    @property
    def converged(self) -> bool:
        return self.memory.found is not None


def solve_part(
    model: Model,
    n_bath: int,
    options: Options,
    lowest_wanted: float,
    before: Memory | None,
    report: Callable[[str], None],
) -> Part:
    """Build the reference and find its parameters, starting from `before` if that was a problem of the same form."""
    size, varied = len(model.modes), varied_names(model, options)
    family = whole_bath(model, max(n_bath * size, DEFAULT_MODES - size if options.n_bath is None else 0))
    check_memory(model, n_bath, family, options.flips_spin)
    exact = family is not None and not any(np.any(shift) for shift in options.shifts.values())
    if family is not None or (before is not None and before.form != form_of(model, n_bath, options)):
        before = None

    cluster, fitted, depth = None, None, _DEPTH
    if family is not None:
        depth = _DEPTH_IF_EXACT
    elif options.reference == "chain" or n_bath == 0:
        family = own_chain(model, n_bath)
        depth = _DEPTH_IF_SMALL if size * (n_bath + 1) <= _SMALL else _DEPTH
    elif before is not None and (confirmed := confirm(model, n_bath, options, before, depth)):
        return Part(model, confirmed[0], varied, exact, confirmed[1])
    else:
        family, cluster, fitted = fit_to_kondo_scale(
            model, n_bath, lowest_wanted, before.fitted if before else None, report
        )

    landscape = landscape_for(model, family, options, exact)
    earlier = before.start_for(model, family) if before else None
    point, found = find_parameters(landscape, options.method, cluster, depth, earlier, report)
    return Part(model, point, varied, exact, remember(model, n_bath, options, fitted, found, point))
