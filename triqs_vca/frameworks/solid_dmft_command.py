"""The command `solid_dmft_vca`, which runs a CT-HYB or CT-SEG input of solid_dmft with this solver."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from importlib import import_module
from typing import Any

from triqs_vca.compat import mpi
from triqs_vca.frameworks.option_text import option_value
from triqs_vca.frameworks.solid_dmft_adapter import (
    ENTRIES,
    signature,
    stand_in_for_cthyb,
    stand_in_for_ctseg,
    store_spectra,
)
from triqs_vca.frameworks.versions import known_series
from triqs_vca.options import Options

_SWITCHES = {
    "thermal": "solve at T = 1/beta, as CT-HYB does, not at T = 0; ctseg always does",
    "spectra": "store the real axis too",
}
"""The options that take no value on the command line, with their help texts."""

_OF_THE_OUTPUT = ("broadening", "verbosity")
"""The keywords of `VCASolver.solve` that the command takes beside the fields of `Options`."""


def _parser(names: Sequence[str]) -> argparse.ArgumentParser:
    """Return the parser for solid_dmft's input file and the options of these `names`. It omits those not given."""
    parser = argparse.ArgumentParser(
        prog="solid_dmft_vca",
        description="Run a CT-HYB or CT-SEG input of solid_dmft with triqs_vca. The options are those of solve().",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("config", nargs="?", default=None, help="solid_dmft's input file; by default its usual one")
    for name, meaning in _SWITCHES.items():
        parser.add_argument(f"--{name}", action="store_true", help=meaning)
    for name in names:
        if name not in _SWITCHES:
            parser.add_argument(f"--{name}", type=partial(option_value, name))
    return parser


def parse(arguments: Sequence[str] | None) -> tuple[list[str], dict[str, Any]]:
    """Return the arguments for solid_dmft, and the solver's options, which its input file has no room for."""
    checked = [option.name for option in fields(Options)]
    parser = _parser([*checked, *_OF_THE_OUTPUT])
    options = vars(parser.parse_args(arguments))
    try:  # Refuse a bad value here, before solid_dmft starts.
        Options(**{name: options[name] for name in checked if name in options})
    except (TypeError, ValueError) as error:
        parser.error(str(error))
    config = options.pop("config")
    files = [config] if config else []
    return files, options


def main(arguments: Sequence[str] | None = None) -> None:
    """Run solid_dmft with this solver wherever its input names CT-HYB or CT-SEG."""
    files, options = parse(arguments)
    stand_in_for_cthyb(options)  # First, because importing solid_dmft 4.0 looks for the installed solvers.
    stand_in_for_ctseg(options)
    try:
        installed = import_module("solid_dmft.version").version
    except ImportError as error:
        raise SystemExit(f"solid_dmft_vca needs solid_dmft and TRIQS, but importing them failed: {error}") from None
    series = known_series("solid_dmft", installed, list(ENTRIES))
    adapt_solver_class = ENTRIES[series]
    adapt_solver_class()
    if options.get("spectra"):
        store_spectra()
    mpi.report(f"Where the input says cthyb or ctseg, the solver is {signature(options)}.")
    mpi.report("Monte Carlo settings have no effect.")
    import_module("solid_dmft.main").main(["solid_dmft_vca", *files])


if __name__ == "__main__":
    main()
