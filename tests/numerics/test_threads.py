from scipy import linalg  # noqa: F401  (loads SciPy's BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from monoincl.numerics.threads import scipy_on_one_thread


def counts():
    return {library["filepath"]: library["num_threads"] for library in threadpool_info()}


def test_overlapping_blocks_restore_the_users_threads():
    with threadpool_limits(limits=2):
        before, first, second = counts(), scipy_on_one_thread(), scipy_on_one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = counts()
        second.__exit__(None, None, None)
        assert counts() == before
    assert during == {path: 1 if "scipy.libs" in path else n for path, n in before.items()}
