"""`python -m triqs_vca`, which is the command `triqs_vca`."""

from triqs_vca.finished.command_line import main

if __name__ == "__main__":
    raise SystemExit(main())
