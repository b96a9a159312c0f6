"""The paper's experiments, mostly on fewer runs than docs/paper.md reports."""

import numpy as np
import pytest

from models import cournot, paper


@pytest.mark.parametrize(
    ("column", "runs", "first", "share"),
    [(0, 20, 800, 0.25), (1, 4, 1600, 0.35), (2, 4, 1600, 0.35)],
)
def test_the_group_lasso_table_is_reproduced(column, runs, first, share):
    model = paper.lasso()
    method = list(model.methods.values())[column]
    found = model.compare([method], runs, max_iters=2000, checkpoints=paper.PRINTED_LASSO)
    for iteration in range(first, 2001, 400):
        printed = paper.PRINTED_LASSO[iteration][column]
        assert found.table(iteration)["mean"][0] == pytest.approx(printed, rel=share)


def test_auto_has_a_quarter_of_the_papers_error_on_the_same_draws():
    draws = int(2 * paper.LASSO_BATCH.total(2000))
    table = paper.lasso().compare({"auto": "auto"}, 3, max_samples=draws).table()
    assert table["samples"][0] <= draws and table["mean"][0] <= 4.6e-3 / 4


@pytest.mark.parametrize("point", [np.linspace(0, 2, 10), np.linspace(-6, 1, 10)])
def test_the_markets_closed_form_residual_is_that_of_the_model(point):
    problem = cournot.build_from_operators(10.0).problem
    sampled = paper.theory.residual(problem, point, step=1 / 40)
    assert paper.market(10.0).residual(point) == pytest.approx(sampled, abs=1e-3)


def test_no_method_beats_the_sample_average_on_the_market():
    market = paper.market(10.0)
    floor = np.mean([market.sample_average(seed) for seed in range(10)])
    # Each free entry is off by the step times the error of a mean of 20,000 uniform costs.
    assert 0.5 < floor / (5 / np.sqrt(12 * 20_000) / 40 * np.sqrt(10)) < 1.2
    assert all(
        floor < mean < 30 * floor for mean in market.compare(market.strong, 3).table()["mean"]
    )
