"""The commands `triqs_vca compare FILE` and `triqs_vca spectra FILE`."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from triqs_vca.errors import VCAWarning
from triqs_vca.finished import pictures
from triqs_vca.finished.calculation import REAL_MESH, Calculation
from triqs_vca.finished.comparison import Comparison
from triqs_vca.finished.output_files import check_writable, replacing, unused_name, write_archive
from triqs_vca.finished.reading import read
from triqs_vca.frameworks.option_text import option_value
from triqs_vca.numerics import parallel
from triqs_vca.options import Options
from triqs_vca.solver import VCASolver
from triqs_vca.version import version

_COMMANDS = {
    "compare": "solve the stored problem, and compare with the stored result",
    "spectra": "solve the stored problem on the real axis, and draw the spectrum with its error band",
}
"""The commands, with their help texts."""

_CHECKED = tuple(option.name for option in fields(Options) if option.name != "spectra")
"""The solver's options that `Options` checks."""

_VALUED = (*_CHECKED, "broadening", "verbosity", *REAL_MESH)
"""The solver's options that take a value on the command line."""

_FAILURE = 2
"""The exit status if something could not be done. A disagreement is a result, and has the status zero."""

_DOTS_PER_INCH = 120
"""The resolution of a picture."""

Drawing = Callable[[Sequence[Any]], None]
"""Draws one impurity into a row of panels."""


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that the two commands share."""
    parser.add_argument(
        "file", type=Path, help="an archive of CT-HYB, solid_dmft, DCore (seedname.out.h5) or triqs_vca"
    )

    choice = parser.add_argument_group("what to take")
    choice.add_argument("--iteration", type=int, help="the DMFT iteration; by default the last")
    choice.add_argument("--impurity", type=int, action="append", help="from 0, and may be repeated; by default all")
    choice.add_argument("--group", default="", help="search only this path in the archive")
    choice.add_argument("--U", type=float, help="Kanamori's U, for a Weiss field that was stored without h_int")
    choice.add_argument("--J", type=float, default=0.0, help="Kanamori's J, with U' = U - 2J")

    output = parser.add_argument_group("what to write")
    output.add_argument("--out", type=Path, help="an archive for the solvers, and with spectra for Sigma_w_0, ...")
    output.add_argument("--figure", type=Path, help="the picture; by default a new PNG file in the current folder")
    output.add_argument("--overwrite", action="store_true", help="let --out and --figure replace existing files")

    solver = parser.add_argument_group("the solver's options, as in VCASolver and its solve()")
    solver.add_argument("--thermal", action=argparse.BooleanOptionalAction, help="by default as in the stored problem")
    for name in _VALUED:
        spellings = dict.fromkeys([f"--{name}", f"--{name.replace('_', '-')}"])
        solver.add_argument(*spellings, type=partial(option_value, name))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="triqs_vca", description="Solve the impurity problems of a finished run.")
    parser.add_argument("--version", action="version", version=f"triqs_vca {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, meaning in _COMMANDS.items():
        _add_arguments(commands.add_parser(name, help=meaning, description=f"{meaning.capitalize()}."))
    return parser


def _say(text: object) -> None:
    if parallel.is_master():
        print(text, flush=True)


def _complain(text: object) -> None:
    if parallel.is_master():
        print(f"triqs_vca: {text}", file=sys.stderr, flush=True)


def _solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the solver's options that were given, after checking those that can be checked without a problem."""
    options = {name: getattr(arguments, name) for name in (*_VALUED, "thermal") if getattr(arguments, name) is not None}
    Options(**{name: options[name] for name in _CHECKED if name in options})
    return options | {"spectra": arguments.command == "spectra"}


def _picture_file(arguments: argparse.Namespace) -> Path | None:
    """Return the checked path of the picture, or None if none can be drawn and none was asked for."""
    if not find_spec("matplotlib"):
        if arguments.figure:
            raise ValueError("--figure needs Matplotlib, which is not installed.")
        _complain("Matplotlib is not installed, so no picture is drawn.")
        return None
    from matplotlib.backend_bases import FigureCanvasBase

    file = arguments.figure or unused_name(f"{arguments.file.stem}_{arguments.command}", ".png")
    formats = FigureCanvasBase.get_supported_filetypes()
    if file.suffix[1:].lower() not in formats:
        raise ValueError(f"The name of the picture {file} must end in one of: {', '.join(formats)}.")
    if arguments.out and arguments.out.resolve() == file.resolve():
        raise ValueError(f"--out and --figure are both {file}.")
    check_writable(file, arguments.file, arguments.overwrite)
    return file


def _solved(calculation: Calculation, options: dict[str, Any]) -> VCASolver:
    """Solve, and print the solver's warnings as part of the report."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VCAWarning)
        solver = calculation.solved(**options)
    assert solver.solution is not None
    for doubt in solver.solution.doubts:
        _say(f"Warning: {doubt}")
    return solver


def _treat(calculation: Calculation, options: dict[str, Any]) -> tuple[VCASolver, Drawing]:
    """Solve and report one impurity. Return its solver, and the function that draws it."""
    _say(f"\nImpurity {calculation.impurity}")
    if options["spectra"]:
        solver = _solved(calculation, options)
        return solver, partial(pictures.draw_spectrum, solver=solver)
    calculation.result()  # Without a result to compare with, no time goes into a solve.
    solver = _solved(calculation, options)
    comparison = Comparison.of(calculation, solver)
    _say(f"\n{comparison}")
    return solver, comparison.draw


def _draw(file: Path, drawings: dict[int, Drawing], columns: int) -> None:
    """Write a picture with a row of panels for each impurity."""
    figure = pictures.new_figure(len(drawings), columns)
    for row, (number, drawing) in enumerate(drawings.items()):
        panels = figure.axes[row * columns : (row + 1) * columns]
        drawing(panels)
        panels[-1].set_title(f"impurity {number}", fontsize="medium")
    with replacing(file) as draft:
        figure.savefig(draft, dpi=_DOTS_PER_INCH)


def _run(arguments: argparse.Namespace) -> int:
    """Carry out a command, and return the exit status. An impurity that is refused does not stop the others."""
    options = _solver_options(arguments)
    with parallel.together():
        picture = _picture_file(arguments)
        if arguments.out:
            check_writable(arguments.out, arguments.file, arguments.overwrite)
        calculations = read(
            arguments.file,
            iteration=arguments.iteration,
            impurities=arguments.impurity,
            group=arguments.group,
            U=arguments.U,
            J=arguments.J,
        )
    _say(f"From {arguments.file}:")
    for calculation in calculations:
        _say("\n    ".join([f"  impurity {calculation.impurity} is {calculation}", *calculation.notes]))

    solvers = {}
    drawings = {}
    for calculation in calculations:
        try:
            solvers[calculation.impurity], drawings[calculation.impurity] = _treat(calculation, options)
        except (TypeError, ValueError) as error:
            _complain(f"{arguments.file}, impurity {calculation.impurity}: {error}")

    if solvers and parallel.is_master():
        if arguments.out:
            iteration = calculations[0].solid_dmft_group
            write_archive(
                arguments.out, solvers, options["spectra"], (arguments.file, iteration) if iteration else None
            )
            _say(f"Wrote {arguments.out}")
        if picture:
            _draw(picture, drawings, pictures.SPECTRUM_PANELS if options["spectra"] else pictures.COMPARISON_PANELS)
            _say(f"Wrote {picture}")
    return 0 if len(solvers) == len(calculations) else _FAILURE


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    arguments = _parser().parse_args(words)
    try:
        return _run(arguments)
    except (OSError, TypeError, ValueError) as error:
        _complain(error)
        return _FAILURE
