"""Starting from the previous solve, as the iterations of DMFT do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triqs_vca.impurity.kondo_fit import Fitted, Fitter
from triqs_vca.impurity.model import Model
from triqs_vca.impurity.options import Options
from triqs_vca.impurity.variation import landscape_for
from triqs_vca.linalg import Array, Samples, largest
from triqs_vca.variational.conditions import Point
from triqs_vca.variational.parameters import Family
from triqs_vca.variational.search import TOLERANCE, Found

_SIMILAR = 0.03
"""Derivatives are reused until the levels, the bath or the interaction have changed by this share of Delta."""

_SCALE_LAG = 0.02
"""ln(w_min) may lag by this for one solve. That moves G by a fiftieth of its error."""


@dataclass(frozen=True, eq=False)
class Memory:
    """What a full solve has learnt.

    Attributes:
        form: The discrete features of the problem, which must be equal for the rest to apply.
        fitted: The state of the fit, if there was one.
        found: The parameters, unless the search failed.
        offset: ln(w_min) less the value that the final, shifted cluster would ask for.
        z: Frequencies that span the problem.
        one_body: Levels plus hybridization there.
        interaction: The two-body tensor.
    """

    form: tuple[Any, ...]
    fitted: Fitted | None
    found: Found | None
    offset: float
    z: Array
    one_body: Samples
    interaction: Array

    def change(self, model: Model) -> float:
        """Return the largest energy by which a problem of the same form differs."""
        one_body = model.levels + model.bath(self.z)
        return max(largest(one_body - self.one_body), largest(model.interaction - self.interaction))

    def start_for(self, model: Model, family: Family) -> Found | None:
        """Return the last parameters, unless they could lead to another stationary point than a fresh search."""
        return self.found if self.change(model) <= max(chain.V for chain in family.chains) / 2 else None


def form_of(model: Model, n_bath: int, options: Options) -> tuple[Any, ...]:
    channels = [
        (tuple(modes), model.metallic_rank(k), model.mirror(k) is None) for k, modes in enumerate(model.channels)
    ]
    symmetries = [(tuple(s.image), s.mirror) for s in model.symmetries]
    given = {name: np.asarray(value).tolist() for name, value in options.shifts.items()}
    return n_bath, options.reference, options.method, options.vary, given, channels, symmetries


def remember(
    model: Model, n_bath: int, options: Options, fitted: Fitted | None, found: Found | None, point: Point
) -> Memory:
    offset = 0.0
    if fitted is not None and fitted.resolved:
        offset = fitted.log_w_min - Fitter(model, n_bath, fitted.fits).wanted(point.embedding.cluster)
    z = model.physical.integrate.z[model.trusted][::4]
    one_body = model.levels + model.physical.Delta[model.trusted][::4]
    return Memory(form_of(model, n_bath, options), fitted, found, offset, z, one_body, model.interaction)


def confirm(model: Model, n_bath: int, options: Options, before: Memory, depth: int) -> tuple[Point, Memory] | None:
    """Solve once, at the parameters that the last solve predicts; return None unless they still hold.

    The small corrections that this solve implies are passed on to the next, so a converging loop
    ends at the same point as one of full solves.
    """
    fitted, found = before.fitted, before.found
    if fitted is None or found is None or not fitted.resolved or options.method == "sc":
        return None
    if before.change(model) > _SIMILAR * largest(before.one_body - model.levels):
        return None
    fitter = Fitter(model, n_bath, fitted.fits)
    landscape = landscape_for(model, fitter.family(np.exp(fitted.log_w_min)), options, exact=False)
    if len(landscape.parameters) != len(found.x):
        return None
    point = landscape.at(found.x, depth=depth)
    step = found.tangent.step_from(point.embedding) if found.tangent else found.x
    lag = (fitter.wanted(point.embedding.cluster) + before.offset - fitted.log_w_min) / -fitted.slope
    if largest(step) > TOLERANCE or abs(lag) > _SCALE_LAG:
        return None
    u = float(np.clip(fitted.log_w_min + lag, fitter.lowest, fitter.highest))
    fitted = replace(fitted, fits=fitter.fits, log_w_min=u, w_min=np.exp(fitted.log_w_min))
    return point, replace(before, fitted=fitted, found=replace(found, x=found.x + step))
