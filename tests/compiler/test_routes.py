"""The tables of docs/atoms.md, row by row."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from tests.bridge.catalogue import NONLINEAR

PAGE = (Path(__file__).parents[2] / "docs" / "atoms.md").read_text(encoding="utf-8")
NAMES = vars(cp) | {
    "x": cp.Variable(4),
    "y": cp.Variable(4),
    "p": cp.Variable(4, nonneg=True),
    "t": cp.Variable(),
    "X": cp.Variable((3, 3)),
    "S": cp.Variable((3, 3), symmetric=True),
    "w": np.arange(1.0, 5),
    "b": np.ones(2),
    "A": np.random.default_rng(0).normal(size=(2, 4)),
    "Q": np.eye(4) + 1,
}


def rows_under(heading):
    table = PAGE.split(f"## {heading}\n")[1].split("\n#")[0]
    rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| `")]
    found = [(s, row[1].rstrip(" |")) for row in rows for s in re.findall("`(.*?)`", row[0])]
    assert found
    return pytest.mark.parametrize(("spelling", "route"), found, ids=[s for s, _ in found])


def routes(operator):
    return {(p.place, p.how) for p in mi.Inclusion(operator).compile()._program.placements}


def routes_of_function(spelling, via="auto"):
    function = cp.sum(eval(spelling, NAMES))
    assert function.is_convex()
    return routes(mi.subdifferential(function, via=via))


def resolvents(found):
    return {how for place, how in found if place != "V"}


@rows_under("Functions with a resolvent")
def test_functions_with_a_resolvent(spelling, route):
    assert resolvents(routes_of_function(spelling)) == {route}


@rows_under("Smooth functions")
def test_smooth_functions(spelling, route):
    assert routes_of_function(spelling) == {("V", "gradient")}
    assert resolvents(routes_of_function(spelling, "resolvent")) == {route} - {"none"}


def test_the_elastic_net():
    assert ("T", "elastic net") in routes_of_function("norm1(x) + sum_squares(x)", "resolvent")


@rows_under("Sets with a projection")
def test_sets(spelling, route):
    found = routes(mi.normal_cone(eval(spelling, NAMES)))
    assert found | {("T", "box")} == {("T", route), ("T", "box")}


@rows_under("Lifted without CVXPY")
def test_lifted(spelling, route):
    assert "lift" not in {place for place, _ in routes_of_function(spelling)}


@rows_under("Through CVXPY")
def test_through_cvxpy(spelling, route):
    assert "lift" in {place for place, _ in routes_of_function(spelling)}


def test_the_page_has_every_atom():
    atoms = {re.match(r"\w+", name)[0] for name in NONLINEAR}
    assert {atom for atom in atoms if not re.search(rf"\b{atom}\(", PAGE)} == set()
