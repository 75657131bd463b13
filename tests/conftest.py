"""Settings for the whole suite."""

import os

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", max_examples=2, derandomize=True)
settings.register_profile("thorough", max_examples=30)
settings.load_profile("seeded")

# pytest-xdist's workers already fill the cores, where threads of their own would only spin.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    threadpool_limits(1, user_api="blas")
