"""Whether adaptive variables are written out, or solved for draw by draw."""

import math

from monoincl.compiler.adaptive import draws, risk, tables
from monoincl.compiler.adaptive.one_draw import Splitter
from monoincl.compiler.adaptive.reduction import Reduction, adaptive_nodes
from monoincl.compiler.memory import Memory
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.expansion import is_finite_sum
from monoincl.graph.laws import TableLaw
from monoincl.graph.nodes import Unknown
from monoincl.program.statement import Statement
from monoincl.program.terms import Cost, Oracle, Term

# With more adaptive entries than this, the whole table no longer fits in one factorization.
_MOST_WRITTEN_OUT = 100_000


def reduced(
    statement: Statement, terms: list[Term], levels: list[Unknown], split: Splitter, memory: Memory
) -> Reduction:
    """`terms` are the statement's, with the thresholds `levels` assigned."""
    for term in terms:
        if isinstance(term, Oracle) and term.target.laws:
            raise ModelError(f"The {term.label} is for an adaptive variable. Use mi.field for it.")
    decisions, laws = statement.decisions, statement.decisions[0].laws
    count = math.prod(law.weights.size for law in laws if isinstance(law, TableLaw))
    small = count * sum(decision.size for decision in decisions) <= _MOST_WRITTEN_OUT
    if (
        is_finite_sum(laws)
        and small
        and not (statement.kind == "game" and _is_averse(terms, levels))
    ):
        return tables.written_out(terms, decisions, statement.draws, memory)
    return draws.eliminated(
        terms, statement.unknowns, levels, decisions, statement.draws, split, memory
    )


def _is_averse(terms: list[Term], levels: list[Unknown]) -> bool:
    """Whether a cost holds the CVaR of an adaptive loss. See `risk`."""
    outcomes = [algebra.integrand(term.expr) for term in terms if isinstance(term, Cost)]
    hinges = [hinge for outcome in outcomes for hinge in risk.tails_in(outcome, set(levels))]
    return bool(adaptive_nodes([hinge.args[0] for hinge in hinges]))
