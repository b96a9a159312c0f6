"""Kuhn poker (Kuhn, 1950) as a saddle point over both players' plans, in sequence form.

    python models/kuhn_poker.py

Each player antes 1 and gets one of three cards. A bet is 1. The first player loses 1/18 a hand.
"""

from itertools import permutations
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi

CARDS = "JQK"
# A plan gives, for each card, the probability of making all the moves of a sequence.
FIRST = ["check", "bet", "check-fold", "check-call"]
SECOND = ["check", "bet", "fold", "call"]
# How a hand can end, and what the first player wins with the higher and with the lower card.
ENDINGS = {
    ("check", "check"): (1, -1),
    ("bet", "fold"): (1, 1),
    ("bet", "call"): (2, -2),
    ("check-fold", "bet"): (-1, -1),
    ("check-call", "bet"): (2, -2),
}


def build() -> SimpleNamespace:
    """`x` and `y` have a row for each card, and a column for each of `FIRST` and `SECOND`."""
    x = cp.Variable((3, 4), nonneg=True, name="first")
    y = cp.Variable((3, 4), nonneg=True, name="second")
    winnings = sum(
        stakes[mine < theirs] / 6 * x[mine, FIRST.index(move)] * y[theirs, SECOND.index(reply)]
        for mine, theirs in permutations(range(3), 2)
        for (move, reply), stakes in ENDINGS.items()
    )
    plans = [
        x[:, 0] + x[:, 1] == 1,
        x[:, 2] + x[:, 3] == x[:, 0],
        y[:, 0] + y[:, 1] == 1,
        y[:, 2] + y[:, 3] == 1,
    ]
    problem = mi.saddle(winnings, minimize=[y], maximize=[x], constraints=plans)
    return SimpleNamespace(problem=problem, x=x, y=y)


if __name__ == "__main__":
    poker = build()
    result = poker.problem.solve()
    print(result)
    for plan, moves in ((poker.x, FIRST), (poker.y, SECOND)):
        print(f"{plan.name()} player: {', '.join(moves)}")
        for card, row in zip(CARDS, np.round(result[plan], 3), strict=True):
            print(f"  {card}  {row}")
    print(mi.verify(poker.problem, result))
