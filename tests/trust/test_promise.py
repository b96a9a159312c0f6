"""A seeded sample of the generated models. `tests/benchmarks/trust.py` runs the whole."""

import numpy as np
import pytest

from tests.trust.families import FAMILIES, SPELLINGS, outcome


@pytest.fixture(scope="module")
def outcomes():
    return [outcome(seed, largest=10) for seed in range(2 * len(FAMILIES) * len(SPELLINGS))]


def test_every_family_and_spelling_keeps_the_promise(outcomes):
    assert all(found.solved for found in outcomes)
    assert max(found.off for found in outcomes) < 0.01
    # At a true rate of 5%, 70 runs pass these limits all but once in a thousand times.
    assert sum(found.exceeded for found in outcomes) <= 10
    assert np.mean([found.covered for found in outcomes]) > 0.86
