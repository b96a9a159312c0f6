"""A cost, parted into what has a resolvent and what is differentiated."""

from collections.abc import Hashable

import numpy as np

from monoincl.compiler import epigraphs, functions
from monoincl.compiler.kinks import Kinks
from monoincl.compiler.scope import Scope
from monoincl.compiler.signs import Signs
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import ownership
from monoincl.graph.elementwise import Elementwise
from monoincl.graph.nodes import Affine, Atom, Node
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.program import Placement
from monoincl.program.terms import Composite, Cost
from monoincl.resolvents import calculus
from monoincl.resolvents.box import Box


class PartedCost:
    """`composites` hold the atoms in `closed`, and `smooth` is the rest, after lifting.

    `proved` says that `smooth` is jointly convex. `images` replace kinks that are not DCP.
    """

    def __init__(self, term: Cost, expr: Affine, scope: Scope, signs: Signs) -> None:
        self._term, self._expr, self._scope = term, expr, scope
        self._kinks = Kinks(expr, scope, signs)
        self.proved = term.convex and scope.own is None
        curved = [node for node in expr.terms if isinstance(node, Atom) and not node.affine]
        self._convex = set(curved if self.proved else filter(self._is_convex_piece, curved))
        self.composites: list[Composite] = []
        self.closed: set[Node] = set()
        self._take_closed_forms([a for a in curved if a in self._convex or self._is_outer_kink(a)])
        left = expr.part(lambda node: node not in self.closed, offset=True)
        (convex,) = epigraphs.smoothed([left.part(self._convex.__contains__)], scope)
        rest = left.part(lambda node: node not in self._convex, offset=True)
        self.images = {} if self.proved else self._kinks.images(rest)
        self.smooth = convex + algebra.substitute(rest, self.images)
        self.proved |= all(node in self._convex for node in curved)

    def notes(self) -> list[Placement]:
        """One for each summand that goes into ``V``, in whole or in part."""
        notes = []
        for label, top in self._scope.sources.summands:
            left = [node for node in top if node not in self.closed and node.varies]
            if left:
                sampled = any(node.averaged for node in left)
                notes.append(Placement(label, "V", "gradient, sampled" if sampled else "gradient"))
        return notes

    def _bends_up(self, atom: Atom) -> bool:
        return bool((self._expr.terms[atom] * atom.kernel.curvature).min() >= 0)

    def _is_convex_piece(self, atom: Atom) -> bool:
        """Whether a summand is DCP, and goes by resolvents and lifting."""
        kinked = atom in self._kinks.holders
        if kinked and (atom.dcp or atom.kernel.kinked) and not self._bends_up(atom):
            raise ModelError(
                f"The term `{self._scope.sources.of(atom)}` gives its cost a concave kink in the "
                "variables that minimize it. Check that term's sign."
            )
        if not (atom.dcp and atom.kernel.curvature and self._bends_up(atom)):
            return False
        return kinked or ownership(Affine.of(atom), self._scope.own) == (True, False)

    def _is_outer_kink(self, atom: Atom) -> bool:
        """Its dual variable gives the exact conditions, although its argument is not DCP."""
        return atom in self._kinks.holders and atom.kernel.kinked and atom.kernel.curvature != 0

    def _take_closed_forms(self, atoms: list[Atom]) -> None:
        """One composite for each kind of resolvent."""
        prefers = self._term.prefers_resolvent
        atoms = [atom for atom in atoms if prefers or not atom.kernel.smooth]
        kinds: dict[Hashable, list[tuple[functions.Form, list[Atom]]]] = {}
        for members, merged, direct in self._scope.memory(_merged, atoms):
            weights = np.concatenate([mx.dense(self._expr.terms[atom])[0] for atom in members])
            self._scope.attend(*members)
            form = self._closed_form(merged, weights, members[0] in self._convex)
            if form is not None:
                self.closed.update(members)
                kinds.setdefault((calculus.kind(form[1]), direct), []).append((form, members))
        for found in kinds.values():
            arg = self._scope.memory(algebra.stack, [form[0] for form, _ in found])
            joined = calculus.join([form[1] for form, _ in found])
            label = self._scope.sources.of(*(atom for _, members in found for atom in members))
            if arg.size:
                self.composites.append(Composite(arg, joined, label, self._scope.own, is_set=False))

    def _closed_form(self, atom: Atom, weights: Array, dcp: bool) -> functions.Form | None:
        kernel, arg, unused = atom.kernel, atom.args[0], weights == 0
        if unused.any():
            if not kernel.tiles or len(atom.args) > 1:
                return None
            unused = np.repeat(unused, arg.size // atom.size)
            atom = Atom(kernel, (algebra.take(arg, np.flatnonzero(~unused)),))
        form = functions.closed_form(
            atom, weights[weights != 0], smooth_too=self._term.prefers_resolvent
        )
        if form is None:
            return None
        inner, resolvent = form
        if dcp and not inner.affine:
            inner = epigraphs.linearized(epigraphs.smoothed([inner], self._scope)[0], self._scope)
        elif not dcp and kernel.increasing:
            inner = self._kinks.lifted(inner)
        if unused.any() and isinstance(kernel, Elementwise) and np.isfinite(kernel.domain).any():
            # An entry of weight zero still has to lie in the domain.
            (idle,) = epigraphs.smoothed([algebra.take(arg, np.flatnonzero(unused))], self._scope)
            domain = Box(*(np.full(idle.size, side) for side in kernel.domain))
            self._scope.require(epigraphs.linearized(idle, self._scope), domain)
        return inner, resolvent


def _merged(atoms: list[Atom]) -> list[tuple[list[Atom], Atom, bool]]:
    """Atoms of one kernel as a single atom. Those that read plain entries stay apart."""
    groups: dict[tuple[object, bool, bool, bool], list[Atom]] = {}
    for atom in atoms:
        (arg, *others), kernel = atom.args, atom.kernel
        direct = sum(map(_nonzeros, arg.terms.values())) == arg.size
        kind = kernel if kernel.tiles and not others else atom
        groups.setdefault((kind, atom.dcp, arg.affine, direct), []).append(atom)
    return [(members, _as_one(members), key[-1]) for key, members in groups.items()]


def _nonzeros(matrix: mx.Matrix) -> int:
    return int(np.count_nonzero(matrix if mx.is_dense(matrix) else matrix.data))


def _as_one(atoms: list[Atom]) -> Atom:
    if len(atoms) == 1:
        return atoms[0]
    return Atom(atoms[0].kernel, (algebra.stack([atom.args[0] for atom in atoms]),))
