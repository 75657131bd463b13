"""Which releases of a framework an adapter may enter."""

from collections.abc import Sequence


def known_series(framework: str, version: str, known: Sequence[str]) -> str:
    """Return the "major.minor" of a version, or end the program if it is not among the known ones.

    Neither framework has a plugin interface, so an adapter relies on internals that any other series may change.

    >>> known_series("DCore", "4.2.0", ["4.2"])
    '4.2'
    """
    series = ".".join(version.split(".")[:2])
    if series not in known:
        raise SystemExit(
            f"triqs_vca knows {framework} {', '.join(known)}, but {version} is installed. The adapter relies on "
            f"{framework}'s internals, which differ between releases; install one of those versions."
        )
    return series
