"""Sparse LU without pivoting, by Duff and Reid's multifrontal method.

An interior-point method factorizes one pattern many times. SuperLU works that pattern out again
each time, and so takes several times as long.

Runs of columns with nearly the same pattern are eliminated together, in a dense front. What is left
of a front waits on a stack until its parent adds it in, so the columns are put in a postorder.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from monoincl.numerics import ordering
from monoincl.numerics.jit import jit
from monoincl.numerics.matrices import Array

_WIDEST = 48  # columns of one front, so that its panels stay in the cache
_SIBLINGS = 16  # that share a front
_PADDING = 0.15  # the share of zeros that a front may store, to be wider


class Fronts:
    """The plan for entries in these `rows` and `columns`, eliminated in about this `order`.

    Front f has the columns from ``firsts[f]``, and the rows ``members[starts[f]:starts[f + 1]]``.
    Its panels hold its rows of U and then its columns of L, from ``offsets[f]``.
    """

    def __init__(self, rows: Array, columns: Array, order: Array) -> None:
        size = order.size
        pattern = sp.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
        graph = ordering.graph_of(pattern)
        self._order = order = ordering.postordered(graph, order)
        structure = ordering.structure(_with_siblings_chained(graph[order][:, order]))
        parents, counts = ordering.elimination_tree(*structure, size**2)
        firsts, heights = _runs(parents, counts.astype(np.int64))
        widths = np.diff(firsts)
        front_of = np.append(np.repeat(np.arange(widths.size), widths), widths.size)
        above = front_of[parents[firsts[1:] - 1]]
        starts, offsets = (np.append(0, np.cumsum(n)) for n in (heights, 2 * widths * heights))
        members, in_parent = np.empty((2, starts[-1]), dtype=np.int64)
        _gather(*structure, firsts, above, starts, members, in_parent)
        left = (heights - widths) ** 2
        waiting = np.cumsum(left - np.bincount(above, left, left.size + 1)[:-1])
        self._room = int(waiting.max() + left.max())
        self._plan = firsts, starts, offsets, members
        self._tree = np.bincount(above, minlength=left.size + 1), in_parent

        place = np.argsort(order)
        rows, columns = (np.append(place[each], place) for each in (rows, columns))
        pivots, others = np.minimum(rows, columns), np.maximum(rows, columns)
        front = front_of[pivots]
        keys = np.repeat(np.arange(widths.size), heights) * size + members
        within = np.searchsorted(keys, front * size + others) - starts[front]
        line = pivots - firsts[front] + widths[front] * (rows > columns)
        self._places = offsets[front] + line * heights[front] + within

    def factorized(self, values: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        """Of the matrix with these entries and this diagonal added. None if a pivot is zero."""
        panels = np.bincount(self._places, np.append(values, diagonal), self._plan[2][-1])
        if not _factorize(*self._plan[:3], *self._tree, panels, np.empty(self._room)):
            return None

        def solve(right: Array) -> Array:
            moved, solution = right[self._order].astype(float), np.empty(right.size)
            _solve(*self._plan, panels, moved, np.empty(moved.size))
            solution[self._order] = moved
            return solution

        return solve


def _with_siblings_chained(graph: sp.csr_array) -> sp.csr_array:
    """Long columns with one parent, such as a dense block's rows, are linked to share a front."""
    size = graph.shape[0]
    parents, counts = ordering.elimination_tree(*ordering.structure(graph), size**2)
    long = (counts > _SIBLINGS) & (2 * counts > counts[parents]) & (parents >= 0)
    linked = np.flatnonzero(long[:-1] & long[1:] & (parents[:-1] == parents[1:]))
    linked = linked[linked % _SIBLINGS > 0]
    return graph + sp.csr_array((np.ones(linked.size), (linked + 1, linked)), graph.shape)


@jit
def _runs(parents: Array, counts: Array) -> tuple[Array, Array]:
    """Each front's first column, with the size after the last, and each front's number of rows."""
    firsts, heights = np.empty(parents.size + 1, np.int64), np.empty(parents.size, np.int64)
    fronts = needed = 0
    for column in range(parents.size):
        joins = column > 0 and parents[column - 1] == column
        if joins:
            width = column - firsts[fronts - 1] + 1
            stored = width * counts[column] + width * (width - 1) // 2
            joins = width <= _WIDEST and needed + counts[column] >= (1 - _PADDING) * stored
        if not joins:
            firsts[fronts], needed = column, 0
            fronts += 1
        needed += counts[column]
        heights[fronts - 1] = column - firsts[fronts - 1] + counts[column]
    firsts[fronts] = parents.size
    return firsts[: fronts + 1], heights[:fronts]


@jit
def _gather(
    pointers: Array,
    indices: Array,
    firsts: Array,
    above: Array,
    starts: Array,
    members: Array,
    in_parent: Array,
) -> None:
    """Each row joins the fronts on the paths from its entries up the tree, so they come sorted."""
    size = pointers.size - 1
    front_of, ends = np.empty(size, np.int64), starts.copy()
    for front in range(above.size):
        for column in range(firsts[front], firsts[front + 1]):
            front_of[column], members[ends[front]] = front, column
            ends[front] += 1
    for row in range(size):
        home = front_of[row]
        for entry in range(pointers[row], pointers[row + 1]):
            front = front_of[indices[entry]]
            while front < home and members[ends[front] - 1] != row:
                parent = above[front]
                place = ends[parent] - starts[parent] - (members[ends[parent] - 1] == row)
                members[ends[front]] = row
                in_parent[ends[front]] = row - firsts[home] if parent == home else place
                ends[front] += 1
                front = parent


@jit
def _factorize(
    firsts: Array,
    starts: Array,
    offsets: Array,
    children: Array,
    in_parent: Array,
    panels: Array,
    stack: Array,
) -> bool:
    waiting, count, top = np.empty(firsts.size, np.int64), 0, 0
    for front in range(firsts.size - 1):
        width, height = firsts[front + 1] - firsts[front], starts[front + 1] - starts[front]
        both = panels[offsets[front] : offsets[front + 1]].reshape((2 * width, height))
        upper, lower, size = both[:width], both[width:], height - width
        flat = stack[top : top + size * size]
        flat[:] = 0.0
        rest = flat.reshape((size, size))
        for _ in range(children[front]):
            count -= 1
            child = waiting[count]
            at = in_parent[starts[child] + firsts[child + 1] - firsts[child] : starts[child + 1]]
            top -= at.size**2
            _add_in(stack[top : top + at.size**2], at, upper, lower, rest)
        for p in range(width):
            _subtract(upper[p, p:], lower, p, upper, p, p)
            _subtract(lower[p, p + 1 :], upper, p, lower, p + 1, p)
            if upper[p, p] == 0.0:
                return False
            for i in range(p + 1, height):
                lower[p, i] /= upper[p, p]
        for i in range(size):
            _subtract(rest[i], lower, width + i, upper, width, width)
        kept = stack[top : top + size * size]
        for i in range(size * size):
            kept[i] = flat[i]
        waiting[count] = front
        count, top = count + (size > 0), top + size * size
    return True


@jit
def _add_in(block: Array, at: Array, upper: Array, lower: Array, rest: Array) -> None:
    width, split = len(upper), 0
    while split < at.size and at[split] < width:
        split += 1
    for a in range(at.size):
        source, row = block[a * at.size : (a + 1) * at.size], at[a]
        for b in range(min(a, split)):
            lower[at[b], row] += source[b]
        target, shift = (upper[row], 0) if a < split else (rest[row - width], width)
        for b in range(min(a, split), at.size):
            target[np.uint64(at[b] - shift)] += source[b]


@jit
def _subtract(
    target: Array, weights: Array, column: int, lines: Array, start: int, count: int
) -> None:
    """``target -= weights[:count, column] @ lines[:count, start:]``, four lines at a time."""
    whole = count - count % 4
    for q in range(0, whole, 4):
        a, b = weights[q, column], weights[q + 1, column]
        c, d = weights[q + 2, column], weights[q + 3, column]
        p, r = lines[q, start:], lines[q + 1, start:]
        s, t = lines[q + 2, start:], lines[q + 3, start:]
        for i in range(target.size):
            target[i] -= (a * p[i] + b * r[i]) + (c * s[i] + d * t[i])
    for q in range(whole, count):
        a, p = weights[q, column], lines[q, start:]
        for i in range(target.size):
            target[i] -= a * p[i]


@jit
def _solve(
    firsts: Array, starts: Array, offsets: Array, members: Array, panels: Array, x: Array, y: Array
) -> None:
    """In place. `y` is room for one front's entries."""
    for front in range(firsts.size - 1):
        width, rows = firsts[front + 1] - firsts[front], members[starts[front] : starts[front + 1]]
        for i in range(rows.size):
            y[i] = x[rows[i]]
        for p in range(width):
            begin, known = offsets[front] + (width + p) * rows.size, y[p]
            line, tail = panels[begin + p + 1 : begin + rows.size], y[p + 1 :]
            for i in range(line.size):
                tail[i] -= known * line[i]
        for i in range(rows.size):
            x[rows[i]] = y[i]
    for front in range(firsts.size - 2, -1, -1):
        width, rows = firsts[front + 1] - firsts[front], members[starts[front] : starts[front + 1]]
        for i in range(rows.size):
            y[i] = x[rows[i]]
        for p in range(width - 1, -1, -1):
            begin, total = offsets[front] + p * rows.size, y[p]
            line, tail = panels[begin + p + 1 : begin + rows.size], y[p + 1 :]
            for i in range(line.size):
                total -= line[i] * tail[i]
            x[rows[p]] = y[p] = total / panels[begin + p]
