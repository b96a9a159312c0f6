"""What a TNTP file says about costs, numbering and routes reaches the network."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import monoincl as mi

# From, to, capacity, length, time, B, power, speed, toll and type.
TOLLED = "1 2 10 3 10 1 2 0 100 1 ;\n1 3 10 2 0 1 1 0 0 1 ;\n3 2 10 1 5 1 1 0 0 1 ;\n"
TRIPS = "Origin 1\n2 : 10;\n"


@pytest.fixture
def read(tmp_path):
    def read(net, trips=TRIPS, **factors):
        (tmp_path / "net").write_text(net)
        (tmp_path / "trips").write_text(trips)
        return mi.formats.read_tntp(tmp_path / "net", tmp_path / "trips", **factors)

    return read


def costs(network, flow):
    return network.free_time * (1 + network.b * (flow / network.capacity) ** network.power)


@pytest.mark.parametrize(
    "tags, factors",
    [
        ("<TOLL FACTOR> 0.1\n<DISTANCE FACTOR> 2\n", {}),
        ("<TOLL FACTOR> 7\n<DISTANCE FACTOR> 2\n", {"toll_factor": 0.1}),
        ("", {"toll_factor": 0.1, "distance_factor": 2}),
    ],
)
def test_tolls_and_distances_add_to_the_cost(read, tags, factors):
    assert_allclose(costs(read(tags + TOLLED, **factors), 20), [50 + 10 + 6, 0 + 4, 15 + 2])


def test_tolls_without_a_factor_give_a_warning(read):
    with pytest.warns(UserWarning, match="has tolls but no <TOLL FACTOR>"):
        assert_allclose(costs(read(TOLLED), 20), [50, 0, 15])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read(TOLLED, toll_factor=0)
        read(TOLLED.replace("100", "0.000E+01"))


def test_zones_whose_numbers_have_gaps_come_first(read):
    net = "<NUMBER OF ZONES> 2\n900 5 1 1 1 0 0\n5 7000000000 1 1 1 0 0\n"
    network = read(net, "Origin 900\n7000000000 : 4;\n")
    assert_array_equal([network.tails, network.heads], [[0, 2], [2, 1]])
    assert_array_equal(network.demand, [[0, 4], [0, 0]])


def test_zero_capacity_closes_only_a_link_that_it_would_slow(read):
    with pytest.warns(UserWarning, match="line 1: links of zero capacity are taken as closed"):
        network = read("1 2 0 1 1 0.15 4\n1 3 0 0 0 0.15 4\n3 2 0 1 5 0 4\n")
    assert np.array_equal(network.closed, [True, False, False])


@pytest.mark.parametrize(
    "net, trips, cause",
    [
        ("1 2 1 1 1 1 1\n", TRIPS + "Origin 2\n1 : 3;\n", "line 4: .* from zone 2 to zone 1"),
        ("<FIRST THRU NODE> 4\n1 3 1 1 1 1 1\n3 2 1 1 1 1 1\n", TRIPS, "from zone 1 to zone 2"),
        ("<NUMBER OF ZONES> 2\n70 9 1 1 1 1 1\n", "Origin 9\n70 : 1;", "from zone 9 to zone 70"),
        ("<NUMBER OF ZONES> 2\n1 2 1 1 1 1 1\n", "Origin 1\n7 : 1;", "`7` is not one of the 2"),
        ("<TOLL FACTOR> -1\n1 2 1 1 1 1 1\n", TRIPS, "<TOLL FACTOR>` must be"),
        ("<TOLL FACTOR> 1\n1 2 1 1 1 1 1 0 -2 1\n", TRIPS, "line 2: the negative toll"),
    ],
)
def test_what_cannot_be_assigned_is_named(read, net, trips, cause):
    with pytest.raises(mi.ModelError, match=cause):
        read(net, trips)
