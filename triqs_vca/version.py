"""Version information, under the names that TRIQS applications use."""

version = "0.1.0"


def show_version() -> None:
    """Print the version of the package and the TRIQS that it runs on."""
    from triqs_vca.compat import BACKEND

    print(f"You are using triqs_vca version {version} (backend: {BACKEND})")
