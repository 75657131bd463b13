"""The command `dcore_vca`, which takes the arguments of `dcore`, or with --bse those of `dcore_bse`."""

import os
import sys
from importlib import metadata
from pathlib import Path

from triqs_vca.frameworks.versions import known_series

_INSTALL = 'Install triqs_vca with its extra "dcore": pip install ".[dcore]"'
"""The advice if DCore or its library is missing."""


def check_installation() -> None:
    """End the program unless a DCore that the adapter knows is installed."""
    try:
        known_series("DCore", metadata.version("dcore"), ["4.2"])
        known_series("dcorelib", metadata.version("dcorelib"), ["0.9"])
    except metadata.PackageNotFoundError as error:
        raise SystemExit(f"dcore_vca needs the package {error.name}, which is not installed. {_INSTALL}") from None


def main() -> None:
    """Replace this process by DCore's driver.

    DCore refuses to run in a process that has imported MPI, as `import triqs_vca` does where TRIQS is installed.
    So the driver is started as a script, in an interpreter that never imports this package.
    """
    check_installation()
    driver = Path(__file__).with_name("dcore_driver.py")
    sys.stdout.flush()
    os.execv(sys.executable, [sys.executable, str(driver), *sys.argv[1:]])


if __name__ == "__main__":
    main()
