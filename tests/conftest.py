"""pytest-xdist's workers already fill the cores, where threads of their own would only spin."""

import os

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
