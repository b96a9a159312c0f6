"""The derived inclusion, as text and as LaTeX."""

from collections import Counter
from typing import NamedTuple

from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics import typesetting
from monoincl.diagnostics.typesetting import code, words
from monoincl.program.program import Placement
from monoincl.solvers import routes
from monoincl.solvers.pieces import DESCRIPTIONS

# Terms listed under each heading, and terms of each kind spelled out in the inclusion.
_LISTED, _SPELLED = 12, 4
_HEADINGS = {
    "V": "In V",
    "T": "In T",
    "dual": "Dualized, with a skew block in V and the conjugate's resolvent in T",
    "lift": "Fell back to CVXPY, canonicalized once",
}


class Explanation(str):
    """Text that a notebook shows as LaTeX."""

    latex: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


class _Text(NamedTuple):
    plain: str
    latex: str


def summary(compiled: CompiledProgram) -> str:
    """What ``verbose=True`` prints. It has no symbols, since a log may not be in Unicode."""
    counts = Counter(placement.place for placement in compiled._program.placements)
    places = {"V": "in V", "T": "in T", "dual": "dualized", "lift": "through CVXPY"}
    terms = ", ".join(
        f"{counts[place]:,} {where}" for place, where in places.items() if counts[place]
    )
    return "\n".join([*(line.plain for line in _sizes(compiled)), f"Terms: {terms or 'none'}"])


def explain(compiled: CompiledProgram, *, constants: bool = True) -> Explanation:
    placements = compiled._program.placements
    groups = {place: [p for p in placements if p.place == place] for place in _HEADINGS}
    derived = _joined([_prose("Derived inclusion, "), _Text("0 ∈ V + T:", r"0 \in V + T{:}")])
    lines = [*_sizes(compiled), derived, *_inclusion(groups)]
    for place, heading in _HEADINGS.items():
        lines += _section(heading, groups[place])
    if constants:
        lines += _constants(compiled)
    pieces = [name for name in DESCRIPTIONS if compiled.sampled or name != "local_model"]
    footer = ["Routes of RISFBF. Each leg of a solve takes the first that applies:"]
    rows = routes.table(sampled=compiled.sampled)
    footer += [f"  {row.name}: {row.reason}" for row in rows if row.concerns(compiled._program)]
    footer += ["Pieces of auto, which mi.Auto can turn off:"]
    footer += [f"  {name}: {DESCRIPTIONS[name]}" for name in pieces]
    explanation = Explanation("\n".join([*(line.plain for line in lines), *footer]))
    explanation.latex = typesetting.lines([line.latex for line in lines])
    return explanation


def _prose(text: str) -> _Text:
    return _Text(text, words(text))


def _joined(parts: list[_Text], separator: str = "") -> _Text:
    return _Text(*(separator.join(texts) for texts in zip(*parts, strict=True)))


def _sizes(compiled: CompiledProgram) -> list[_Text]:
    program, model = compiled._program, compiled._model
    own = sum(unknown.size for unknown in compiled._lowering.unknowns)
    duals = int(program.certain.is_dual.sum())
    title = f"{model.kind.capitalize()}, {'sampled' if compiled.sampled else 'exact'}"
    names = [f"{v.name()} {v.shape}" if v.shape else v.name() for v in model.variables[:_LISTED]]
    listed = ", ".join(names + ["..."] * (len(model.variables) > _LISTED))
    return [
        _prose(title),
        _joined([_prose("Variables: "), _Text(listed, code(listed))]),
        *_adaptive(compiled),
        _prose(
            f"Coordinates: {own:,} of these, {program.size - own - duals:,} auxiliary, "
            f"{duals:,} dual"
        ),
    ]


def _adaptive(compiled: CompiledProgram) -> list[_Text]:
    if (reduction := compiled._assembly.reduction) is None:
        return []
    adaptive = compiled._model.adaptive
    names = [f"{v.name()} {v.shape}" if v.shape else v.name() for v in adaptive[:_LISTED]]
    listed = ", ".join(names + ["..."] * (len(adaptive) > _LISTED))
    return [
        _joined([_prose("Adaptive: "), _Text(listed, code(listed)), _prose(f"; {reduction.how}")])
    ]


def _applied(placement: Placement, name: _Text) -> _Text:
    """A function at x, or its mean if it is sampled."""
    if placement.how.endswith("sampled") or placement.how == "simulator":
        return _Text(f"E[{name.plain}(x, ξ)]", rf"\mathbb{{E}}[{name.latex}(x, \xi)]")
    return _Text(f"{name.plain}(x)", f"{name.latex}(x)")


def _indexed(letter: str, index: int, mark: str = "") -> _Text:
    return _Text(f"{letter}{index}{mark}", f"{letter}_{{{index}}}{mark}")


def _name(placement: Placement, index: int) -> _Text:
    if placement.place == "V" and placement.how.startswith("gradient"):
        return _joined([_Text("∇", r"\nabla "), _indexed("f", index)])
    return _indexed({"V": "F", "T": "T", "dual": "y"}[placement.place], index)


def _summand(placement: Placement, index: int) -> _Text:
    """How a term enters the rows of x."""
    if placement.place != "dual":
        return _applied(placement, _name(placement, index))
    derivative = _applied(placement, _indexed("K", index, "'"))
    return _joined([derivative, _Text("ᵀ ", r"^\top "), _name(placement, index)])


def _inclusion(groups: dict[str, list[Placement]]) -> list[_Text]:
    """The rows of x, which holds all variables that are not dual, and then each dual's."""
    holds_zero, dots = _Text("  0 ∈ ", r"\quad 0 \in "), _Text("...", r"\cdots")
    summands = []
    for place in ("V", "dual", "T"):
        summands += [_summand(p, i) for i, p in enumerate(groups[place][:_SPELLED], 1)]
        summands += [dots] * (len(groups[place]) > _SPELLED)
    rows = [_joined([holds_zero, _joined(summands or [_Text("0", "0")], " + ")])]
    for index, placement in enumerate(groups["dual"][:_SPELLED], 1):
        conjugate = _Text(f" + ∂g{index}*(y{index})", rf" + \partial g_{index}^*(y_{index})")
        argument = _applied(placement, _indexed("K", index))
        rows.append(_joined([holds_zero, _Text("-", "-"), argument, conjugate]))
    if len(groups["dual"]) > _SPELLED:
        rows.append(_joined([_Text("  ", r"\quad "), dots]))
    if groups["dual"]:
        rows.append(_prose("  where a dualized term is g(K(x)), and a set's g is its indicator"))
    return rows


def _section(heading: str, placements: list[Placement]) -> list[_Text]:
    if not placements:
        return []
    indent, lines = _Text("  ", r"\quad "), [_prose(f"{heading}:")]
    for index, placement in enumerate(placements[:_LISTED], 1):
        name = [] if placement.place == "lift" else [_name(placement, index), _prose(": ")]
        route = ""
        # A route that iterates says so itself, as in "log, by bisection".
        if placement.place in ("T", "dual") and ", by " not in placement.how:
            route = " (closed form)" if placement.closed_form else " (through CVXPY)"
        source = _Text(str(placement.label), code(placement.label))
        lines.append(_joined([indent, *name, _prose(f"{placement.how}{route}, from "), source]))
    rest = Counter(placement.how for placement in placements[_LISTED:])
    return lines + [_joined([indent, _prose(f"and {n:,} more: {how}")]) for how, n in rest.items()]


def _constants(compiled: CompiledProgram) -> list[_Text]:
    named = {_Text("L", "L"): compiled.lipschitz, _Text("μ", r"\mu"): compiled.strong_monotonicity}
    lines = [
        _joined([symbol, _prose(f" = {constant:.6g} ({constant.origin})")])
        for symbol, constant in named.items()
    ]
    known = "proved" if compiled._program.monotone else "checked when solving"
    return [*lines, _prose(f"Monotonicity: {known}")]
