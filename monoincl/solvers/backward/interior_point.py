"""Mehrotra's predictor-corrector method, for any monotone ``V`` with a polyhedral ``T``."""

from collections.abc import Callable, Iterator

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer, Solve, System, refined
from monoincl.numerics.matrices import Array
from monoincl.solvers.backward.box_form import BoxForm

_REGULARIZATION = 1e-10
_SOFT = 1e-4
_ITERATIONS = 150

Change = tuple[Array, Array, Array]  # of the point, the slacks and the prices
Direction = Callable[[Array], Change]


class InteriorPoint:
    """Each finite bound has a slack and a price, and their products are driven to zero."""

    def __init__(self, form: BoxForm, factorizer: Factorizer, start: Array, caution: float) -> None:
        """`caution` widens the first margin, for solutions far larger than the data suggests."""
        self.form, self.factorizer, self.caution = form, factorizer, caution
        self._regularization = _REGULARIZATION / min(caution, 1e4)
        self.free = form.lower < form.upper
        low, high = (
            np.flatnonzero(np.isfinite(side) & self.free) for side in (form.lower, form.upper)
        )
        self.at = np.concatenate([low, high])
        self.signs = np.concatenate([np.ones(low.size), -np.ones(high.size)])
        self.limits = np.concatenate([form.lower[low], form.upper[high]])
        self.x = np.clip(form.state(start), form.lower, form.upper)
        if form.model.affine:
            self.system = self._linearized()

    def _linearized(self) -> System:
        form = self.form
        return self.factorizer.prepared(form.bordered(form.model.jacobian(form.point(self.x))))

    def __iter__(self) -> Iterator[Array]:
        form = self.form
        if not self._initialize():
            return
        recent, short_steps = [self._merit(self.value, self.slacks, self.prices)], 0
        crawl, extent = 0, max(np.abs(self.x).max(), self.prices.max(initial=0.0))
        for _ in range(_ITERATIONS):
            if not form.model.affine:
                self.system = self._linearized()
            direction = self._newton_system()
            products = self.slacks * self.prices
            mean = products.mean() if products.size else 0.0
            _, slacks, prices = direction(-products)
            length = min(1.0, self._room(slacks, prices))
            reached = (self.slacks + length * slacks) @ (self.prices + length * prices)
            centering = min(reached / products.sum(), 1.0) ** 3 if mean else 0.0
            target = centering * mean - products - min(1.0, 4 * length**2) * slacks * prices
            change = self._corrected(direction, target, centering * mean)
            length = self._advance(change, max(recent[-3:]), 2)
            if not length:
                length = self._advance(direction(0.5 * mean - products), max(recent[-3:]), 30)
            short_steps = short_steps + 1 if length < 1e-3 else 0
            crawl = crawl + 1 if length < 0.3 else 0
            # The iterates crawl and grow if the first margin was too narrow.
            outgrown = (
                crawl > 5 and max(np.abs(self.x).max(), self.prices.max(initial=0.0)) > 30 * extent
            )
            if not length or short_steps > 6 or outgrown:
                return
            recent.append(self._merit(self.value, self.slacks, self.prices))
            yield form.point(self.x)

    def _initialize(self) -> bool:
        """Start well inside the bounds, by about the size that a regularized solve suggests."""
        form, center, margin = self.form, self.x, 1.0
        if form.model.affine:
            # With only bounds, firm weights would hide how far a poorly conditioned V lets it go.
            firmness = 1.0 if form.model.is_dual.any() or form.offset.size else _SOFT
            bounds = firmness * np.bincount(self.at, minlength=center.size)
            weights = np.where(self.free, 1e-6 + bounds, 1e20)
            center = center - self.system.factorized(weights)(form.value(center))
            margin = self.caution * max(1.0, np.abs(center - self.x)[self.at].max(initial=0.0))
        else:
            margin = np.clip(np.abs(mx.finite_part(form.value(center))).max() ** 0.5, 1.0, 10.0)
        for _ in range(8):
            inset = np.minimum(margin, (form.upper - form.lower) / 3)
            self.x = np.clip(center, form.lower + inset, form.upper - inset)
            self.value = form.value(self.x)
            if np.isfinite(self.value).all():
                self.slacks = self.signs * (self.x[self.at] - self.limits)
                price = max(margin, np.abs(self.value[self.at]).mean() if self.at.size else 0.0)
                self.prices = price * np.minimum(1.0, margin / self.slacks)
                return True
            margin /= 10
        return False

    def _spread(self, values: Array) -> Array:
        return np.bincount(self.at, values, self.x.size)

    def _imbalance(self, value: Array, prices: Array) -> Array:
        return (value - self._spread(self.signs * prices)) * self.free

    def _merit(self, value: Array, slacks: Array, prices: Array) -> float:
        return float(
            np.linalg.norm(self._imbalance(value, prices)) + np.linalg.norm(slacks * prices)
        )

    def _newton_system(self) -> Direction:
        """A function from the wanted change of each product to the changes that bring it about."""
        weights = np.where(self.free, self._spread(self.prices / self.slacks), 1e40)
        imbalance = self._imbalance(self.value, self.prices)
        solve = self._factorized(weights)

        def direction(target: Array) -> Change:
            right = self._spread(self.signs * target / self.slacks) - imbalance
            move = refined(solve, lambda v: self.system.product(v) + weights * v, right) * self.free
            slacks = self.signs * move[self.at]
            return move, slacks, (target - self.prices * slacks) / self.slacks

        return direction

    def _corrected(self, direction: Direction, target: Array, goal: float) -> Change:
        """Gondzio's correctors lengthen the step, where a solve costs far less than the factors."""
        change = direction(target)
        length = self._room(*change[1:])
        for _ in range(int(min(self.factorizer.cost / (10 * self.factorizer.fill + 3e6), 3))):
            if length > 0.9:
                break
            longer = min(1.0, 1.5 * length + 0.15)
            products = (self.slacks + longer * change[1]) * (self.prices + longer * change[2])
            target = target + np.maximum(
                np.clip(products, goal / 10, 10 * goal) - products, -10 * goal
            )
            trial = direction(target)
            if not (room := self._room(*trial[1:])) > 1.02 * length:
                break
            change, length = trial, room
        return change

    def _factorized(self, weights: Array) -> Solve:
        """Without pivoting, a slight regularization can lose all digits. Then it is raised."""
        trial = np.cos(np.arange(weights.size) ** 2.0)
        while True:
            diagonal = weights + self._regularization
            solve = self.system.factorized(diagonal)
            found = solve(trial)
            error = np.linalg.norm(self.system.product(found) + diagonal * found - trial)
            if error <= 1e-3 * np.linalg.norm(trial) or self._regularization > 5e-8:
                return solve
            self._regularization *= 30

    def _room(self, slacks: Array, prices: Array) -> float:
        fastest = max(
            (-slacks / self.slacks).max(initial=0), (-prices / self.prices).max(initial=0)
        )
        return 1 / fastest if fastest > 0 else np.inf

    def _advance(self, change: Change, merit: float, tries: int) -> float:
        """Take as much of the step as is safe, and return that share."""
        form, length = self.form, min(1.0, 0.99 * self._room(*change[1:]))
        for _ in range(tries):
            old = self.x, self.slacks, self.prices
            x, slacks, prices = (now + length * move for now, move in zip(old, change, strict=True))
            x = np.clip(x, form.lower, form.upper)
            value = form.value(x)
            reached = self._merit(value, slacks, prices)
            if reached < (np.inf if form.model.affine else merit):
                self.x, self.slacks, self.prices, self.value = x, slacks, prices, value
                return length
            length /= 2
        return 0.0
