"""Traffic equilibria, judged by CVXPY and by shortest paths of the tests' own."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import monoincl as mi
from models import traffic
from tests.models import roads as reference

TOWN = reference.grid(5, 12)


def test_a_town_has_the_flows_of_the_program_by_origin():
    flow, potential, constraints = reference.by_origin(TOWN)
    least = cp.Problem(cp.Minimize(potential), constraints).solve(cp.CLARABEL)
    roads = traffic.build(TOWN)
    result = roads.problem.solve()
    assert result.value == pytest.approx(least, rel=1e-6)
    assert_allclose(result[roads.flow], flow.value, atol=1e-3 * flow.value.max())
    parts = result[roads.by_origin].reshape(12, -1)
    assert_allclose(parts.sum(axis=0), result[roads.flow], atol=1e-9)
    leaving = (parts * (TOWN.tails == np.arange(12)[:, None])).sum(axis=1)
    assert_allclose(leaving, TOWN.demand.sum(axis=1) - TOWN.demand.diagonal())


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_a_city_reaches_its_gap_in_few_searches_for_shortest_paths(tol):
    city = reference.grid(16, 60)
    roads = traffic.build(city)
    result = roads.problem.solve(tol=tol, max_iters=60)
    assert -1e-12 < reference.relative_gap(city, result[roads.flow]) <= tol


def test_parallel_free_and_closed_links_between_scattered_nodes():
    """Times 0, 1 + v, 2 + v and, at zero capacity, infinite. Three drivers split 2 to 1."""
    ends = np.array([[0, 10**9, 10**9, 0], [10**9, 1, 1, 1]])
    columns = np.array([[0, 1, 2, 0], [0, 1, 2, 1], [1, 1, 1, 1], [4, 1, 1, 4]], dtype=float)
    roads = traffic.build(traffic.Network(*ends, *columns, np.array([[0, 3.0], [0, 0]]), 2))
    assert_allclose(roads.problem.solve()[roads.flow], [3, 2, 1, 0], atol=1e-6)


def test_the_problem_can_be_pickled():
    assert pickle.loads(pickle.dumps(traffic.build().problem)).solve().value == pytest.approx(386)


def test_a_trip_without_a_route_is_named():
    with pytest.raises(mi.ModelError, match="from node 1 to node 0"):
        traffic.build(traffic.BRAESS._replace(demand=np.ones((2, 2))))


def test_cars_and_trucks_each_take_their_own_shortest_paths():
    roads = traffic.build(TOWN, trucks=0.3)
    result = roads.problem.solve()
    cars, trucks = (result[x] for x in roads.by_class)
    shared, slope = (
        reference.times(TOWN, cars + trucks),
        TOWN.free_time * TOWN.b / TOWN.capacity / 4,
    )
    for flow, own, share in ((cars, cars + 2 * trucks, 0.7), (trucks, 2 * trucks, 0.3)):
        assert abs(reference.relative_gap(TOWN, flow, shared + slope * own, share)) < 1e-5


@pytest.mark.parametrize("trucks", [0.0, 0.3])
def test_random_capacities_and_demand_act_through_the_mean_times(trucks):
    town = TOWN._replace(power=np.full(TOWN.b.size, 4.0))
    roads = traffic.build(town, capacity_spread=0.3, demand_spread=0.2, trucks=trucks)
    result = roads.problem.solve(seed=0)
    flows, mean = [result[x] for x in roads.by_class], reference.at_mean_times(town, 0.3, 0.2)
    cost = reference.times(mean, sum(flows))
    if trucks:
        cost += town.free_time * town.b / town.capacity / 4 * (flows[0] + 2 * flows[1])
    assert abs(reference.relative_gap(town, flows[0], cost, 1 - trucks)) < 5e-3
    if not trucks:
        exact = traffic.build(mean)
        misses = result[roads.flow] - exact.problem.solve()[exact.flow]
        assert 0.3 < np.linalg.norm(misses) / np.linalg.norm(result.stderr(roads.flow)) < 3
