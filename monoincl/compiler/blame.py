"""Which of a cost's summands a node came from, for errors and ``explain()``."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from monoincl.graph.nodes import Affine, Node, reachable
from monoincl.program.terms import Summand

_SPELLED = 3
_Tops = list[tuple[object, Collection[Node]]]


class Sources:
    """A term's label, and the nodes at the top of each of its summands."""

    def __init__(self, label: object, summands: Collection[Summand] = ()) -> None:
        self.label = label
        self.summands: _Tops = [(summand.label, summand.expr.terms) for summand in summands]

    def follow(self, images: Mapping[Node, Affine]) -> None:
        """Keep track of nodes that a pass has replaced."""
        if images:
            self.summands = [
                (label, {new for n in top for new in (images[n].terms if n in images else [n])})
                for label, top in self.summands
            ]

    def of(self, *nodes: Node) -> object:
        return _Holders(self.label, self.summands, nodes) if self.summands else self.label


@dataclass(frozen=True, eq=False)
class _Holders:
    whole: object
    summands: _Tops
    nodes: Collection[Node]

    def __str__(self) -> str:
        wanted = set(self.nodes)
        labels = [label for label, top in self.summands if not wanted.isdisjoint(top)] or [
            label
            for label, top in self.summands
            if not wanted.isdisjoint(reachable(arg for node in top for arg in node.args))
        ]
        texts = [str(label) for label in labels[:_SPELLED] or [self.whole]]
        if len(labels) > _SPELLED:
            texts[2:] = [f"... ({len(labels):,} terms)"]
        return " + ".join(texts).replace("+ -", "- ")
