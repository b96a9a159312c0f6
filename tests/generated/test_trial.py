"""The first generated models. ``python -m tests.generated.trial 0 2000`` tries many more."""

import pytest

import monoincl as mi
from tests.generated.families import generate
from tests.generated.trial import CONFIRMED, FAULTS, outcome


@pytest.mark.parametrize("seed", range(28))
def test_a_generated_model_is_solved_and_verified_or_rightly_not(seed):
    model = generate(seed)
    name, details = outcome(model, seed, seconds=None, draws=800)
    assert name not in FAULTS, details
    assert name in CONFIRMED or model.truth != "solvable", details


def test_a_wrong_answer_would_be_noticed(monkeypatch):
    model, read = generate(0), mi.Result.__getitem__
    monkeypatch.setattr(mi.Result, "__getitem__", lambda self, key: 1.1 * read(self, key) + 0.1)
    assert outcome(model, 0)[0] == "solved and wrong"
