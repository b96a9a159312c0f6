"""What the compiled program says about its players."""

import cvxpy as cp
import numpy as np

import monoincl as mi


def test_each_auxiliary_entry_goes_to_the_player_whose_term_brought_it():
    x, demand = cp.Variable(3), mi.empirical([1.0, 2.0, 4.0])
    careful = mi.Player(x[1:], mi.cvar(cp.sum_squares(x[1:] - demand), 0.5))
    compiled = mi.game([mi.Player(x[0], x[0] ** 2 + x[0] * x[1]), careful]).compile()
    program = compiled._program
    primal = np.flatnonzero(~program.certain.is_dual)
    assert program.kind == "game" and program.objective is None and primal.size > 3
    assert [list(entries) for entries in program.players] == [[0], list(primal[1:])]
    assert program.costs_at(compiled.pack({x: [2.0, 3.0, 0.0]}))[0] == 10


def test_a_side_of_a_saddle_owns_what_its_constraints_add():
    x, y = cp.Variable(2), cp.Variable(2)
    lifted = cp.maximum(cp.abs(y[0]), y[1]) + cp.abs(y[1]) <= 1
    compiled = mi.saddle(x @ y + cp.sum_squares(x), x, y, [lifted]).compile()
    program, point = compiled._program, compiled.pack({x: [1.0, 2.0], y: [1.0, 0.0]})
    primal = np.flatnonzero(~program.certain.is_dual)
    assert [list(entries) for entries in program.players] == [[0, 1], list(primal[2:])]
    assert primal.size > 4 and program.objective(point) == 6
    assert list(program.costs_at(point)) == [6, -6]
