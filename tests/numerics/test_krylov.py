import numpy as np
import pytest
import scipy.sparse as sp

from monoincl.numerics.krylov import AppliedSystem


@pytest.mark.parametrize("skew", [0.0, 0.3])
@pytest.mark.parametrize("transposed", [False, True])
def test_an_applied_system_is_solved_as_the_formed_one(skew, transposed):
    rng = np.random.default_rng(0)
    factor, units, right = rng.normal(size=(300, 30)), rng.uniform(1, 3, 30), rng.normal(size=33)
    core = factor.T @ factor / 300 + skew * (np.eye(30, k=1) - np.eye(30, k=-1))
    rest = sp.diags_array(rng.uniform(1, 2, 33), format="csr")
    formed = rest.toarray()
    formed[:30, :30] += units[:, None] * core * units
    found = AppliedSystem(core, units, rest).solver(transposed=transposed)(right)
    expected = np.linalg.solve(formed.T if transposed else formed, right)
    assert np.linalg.norm(found - expected) <= 1e-2 * np.linalg.norm(expected)
