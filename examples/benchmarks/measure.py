"""Write all tables of doc/measured.md, in one run. It takes about forty minutes on an idle machine.

Each table stands between a comment that names its benchmark and the comment "end". Those that hold times run first, one
at a time. The others then run side by side. `peers.py` says which other solvers must be installed.
"""

import platform
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from importlib.metadata import version
from pathlib import Path

from tables import output_of

from triqs_vca import __version__
from triqs_vca.numerics import machine

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "doc" / "measured.md"
PLACE = re.compile(r"<!-- (timed|untimed|machine): ?([^\n]*?) ?-->\n.*?<!-- end -->", re.DOTALL)


def description_of_the_machine():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba"))
    return (
        f"This run: triqs_vca {__version__}, {date.today()}, on {machine.cores()} cores of an {processor}, "
        f"with Python {platform.python_version()}, {libraries}."
    )


def table_of(command):
    script, *sections = command.split()
    lines = output_of([sys.executable, HERE / script, *sections]).splitlines()
    table = "\n".join(line for line in lines if line.startswith("|"))
    return f"{table}\n\nFrom `{command}`."


def fill(command, content):
    """Put the content in the place of that command."""

    def filled(place):
        opening = place[0].splitlines()[0]
        return f"{opening}\n\n{content}\n\n<!-- end -->" if place[2] == command else place[0]

    PAGE.write_text(PLACE.sub(filled, PAGE.read_text()))
    print(f"{time.strftime('%X')} {command}", flush=True)


if __name__ == "__main__":
    places = PLACE.findall(PAGE.read_text())
    fill("", description_of_the_machine())
    for command in (command for kind, command in places if kind == "timed"):
        fill(command, table_of(command))
    untimed = [command for kind, command in places if kind == "untimed"]
    with ThreadPoolExecutor(machine.cores()) as pool:
        for command, table in zip(untimed, pool.map(table_of, untimed)):
            fill(command, table)
