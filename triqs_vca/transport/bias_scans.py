"""Many steady states, with the files, the progress bar and the ranks of an equilibrium scan."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from triqs_vca.impurity import records
from triqs_vca.impurity.scan_tools import (
    check_ranks_agree,
    load_point,
    prepare_files,
    progress_bar,
    rounds,
    save_point,
    summary_of_doubts,
)
from triqs_vca.impurity.solving import warn
from triqs_vca.numerics import parallel
from triqs_vca.options import Options
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.currents import EmbeddedDot
from triqs_vca.transport.keldysh_sigma import KeldyshSigma
from triqs_vca.transport.steady import SteadyState, checked_dot, checked_options, solve_dot
from triqs_vca.version import version

_NEEDED = {"U", "eps_f", "leads"}
"""The arguments that every point names. It may also name B."""


def _checked_point(index: int, point: Any) -> BiasedDot:
    """Return the problem that a point of a user's scan describes."""
    if not isinstance(point, Mapping) or set(point) - {"B"} != _NEEDED:
        found = f"the keys {list(point)}" if isinstance(point, Mapping) else f"a {type(point).__name__}"
        raise TypeError(f"Point {index} must be a dict of U, eps_f, leads and perhaps B; got {found}.")
    try:
        return checked_dot(**point)
    except (TypeError, ValueError) as error:
        raise type(error)(f"Point {index}: {error}") from None


def _fingerprint(dot: BiasedDot, options: Options) -> str:
    """Return a digest of everything that determines a steady state, the release included."""
    leads = [{"mu": lead.mu, "T": lead.temperature, **records.bath_record(lead.bath)} for lead in dot.leads]
    numbers = {"U": dot.U, "eps_f": dot.eps_f, "B": dot.B, "leads": records.numbered(leads)}
    return records.checksum({**numbers, "options": repr((options.n_bath, options.effort)), "by": version})


def _record(state: SteadyState) -> records.Record:
    """Return the stored form of a steady state. Its problem is left out, since the file is named after it."""
    return {
        "error_estimate": state.error_estimate,
        "occupation_error": state.occupation_error,
        "current_error": state.current_error,
        "n_bath": state.n_bath,
        "converged": state.converged,
        "doubts": records.numbered(state.doubts),
        "sigmas": records.numbered(map(asdict, state._embedded.sigmas)),
    }


def _state_from(dot: BiasedDot, record: records.Record) -> SteadyState:
    """Return the steady state that `_record` stored."""
    up, down = (KeldyshSigma(**sigma) for sigma in records.in_order(record["sigmas"]))
    return SteadyState(
        error_estimate=float(record["error_estimate"]),
        occupation_error=float(record["occupation_error"]),
        n_bath=int(record["n_bath"]),
        converged=bool(record["converged"]),
        doubts=tuple(records.in_order(record.get("doubts", {}))),
        _current_error=record["current_error"],
        _embedded=EmbeddedDot(dot, (up, down)),
    )


def steady_state_scan(
    points: Iterable[Mapping[str, Any]],
    *,
    n_bath: int | None = None,
    effort: float = 1.0,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[SteadyState]:
    """Solve a sequence of steady states, such as those of a current-voltage curve.

    Each result is that of `steady_state`, whatever the order. One warning lists the doubtful points. Under MPI every
    rank must call this, and the ranks share the points.

    Args:
        points: For each, a dict of the arguments U, eps_f, leads and perhaps B of `steady_state`.
        n_bath: As in `steady_state`, for all points.
        effort: Likewise.
        directory: Each finished point is saved here, and points found here are not solved again.
        progress: Whether to show a progress bar.
    """
    with parallel.together():
        dots = [_checked_point(index, point) for index, point in enumerate(points)]
        options = checked_options(n_bath, effort)
        fingerprints = [_fingerprint(dot, options) for dot in dots]
        check_ranks_agree(fingerprints)
        files = prepare_files(directory, fingerprints)
        stored = {k: load_point(file, partial(_state_from, dots[k])) for k, file in enumerate(files) if file.exists()}
        solved = parallel.gather(stored)[0]
        missing = [index for index in range(len(dots)) if index not in solved]

        def solve_run(run: Sequence[int]) -> dict[int, SteadyState]:
            return {index: solve_dot(dots[index], options) for index in run}

        with progress_bar(len(dots), len(solved), shown=progress and parallel.is_master()) as advance:
            for runs in rounds(missing, parallel.team_size()):
                for finished in parallel.share(solve_run, runs):
                    solved.update(finished)
                    if files:
                        for index, state in finished.items():
                            save_point(files[index], _record(state))
                    advance(len(finished))

        summary = summary_of_doubts(solved)
        if summary is not None:
            warn([summary])
    return [solved[index] for index in range(len(dots))]
