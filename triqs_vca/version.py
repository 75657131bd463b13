"""Version information, under the names that TRIQS applications use."""

version = "0.4.0"

triqs_hash = ""
"""The git hash of TRIQS. It is empty, since the package is identified by its version."""

triqs_vca_hash = ""
"""The git hash of this package. It is empty, since the package is identified by its version."""

triqs_cthyb_hash = ""
"""An empty git hash under CT-HYB's name, for scripts that were written for CT-HYB."""


def show_version() -> None:
    """Print the package's version."""
    print(f"You are using triqs_vca version {version}")


def show_git_hash() -> None:
    """Print what identifies this installation."""
    print(f"triqs_vca {version} is pure Python and records no git hash")
