"""Settings that make the tests repeatable, and safe to run side by side without a screen."""

import os

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# Worker processes and scripts that a test starts inherit these.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Pytest's warning filters import the package, and so BLAS, before this file is read."""
    with threadpool_limits(limits=1):
        yield
