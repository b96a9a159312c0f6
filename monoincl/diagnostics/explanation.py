"""The derived inclusion, as text and as LaTeX."""

from collections import Counter

from monoincl.compiler.compiled import CompiledProgram
from monoincl.program.program import Placement
from monoincl.solvers.pieces import DESCRIPTIONS

_SHOWN = 12


class Explanation(str):
    """Text that a notebook shows as LaTeX."""

    latex: str

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


def explain(compiled: CompiledProgram, *, constants: bool = True) -> Explanation:
    program, variables = compiled._program, compiled._model.variables
    duals = [p for p in program.placements if p.place == "dual"]
    count = int(program.certain.is_dual.sum())
    extra = program.size - count - sum(unknown.size for unknown in compiled._lowering.unknowns)
    nature = "sampled" if compiled.sampled else "exact"
    lines = [
        f"0 ∈ V(x) + T(x), from a {compiled._model.kind}: {nature}, {program.size:,} coordinates"
    ]
    lines[0] = lines[0].replace("a inclusion", "operators")
    names = [f"{v.name()} {v.shape}" if v.shape else v.name() for v in variables[:_SHOWN]]
    lines.append("Variables: " + ", ".join(names) + (", ..." if len(variables) > _SHOWN else ""))
    lines.append(f"Added: {count:,} dual and {extra:,} auxiliary coordinates")
    headings = {
        "V": "In V",
        "T": "In T",
        "dual": "Dualized, with a skew block in V and the conjugate's resolvent in T",
        "lift": "Fell back to CVXPY, canonicalized once",
    }
    for place, heading in headings.items():
        lines += _section(heading, [p for p in program.placements if p.place == place])
    rows = _rows(program.placements, duals)
    lines += ["Derived inclusion, where K is a term's argument and g its function or set:"]
    lines += [f"  0 ∈ {text}" for text, _ in rows]
    if constants:
        for symbol, constant in (("L", compiled.lipschitz), ("μ", compiled.strong_monotonicity)):
            lines.append(f"{symbol} = {constant:.6g} ({constant.origin})")
    lines.append(f"Monotonicity: {'proved' if program.monotone else 'checked when solving'}")
    lines.append("Pieces of auto, which mi.Auto can turn off:")
    lines += [
        f"  {name}: {text}"
        for name, text in DESCRIPTIONS.items()
        if compiled.sampled or name != "local_model"
    ]
    explanation = Explanation("\n".join(lines))
    body = r" \\ ".join(rf"0 &\in {latex}" for _, latex in rows)
    explanation.latex = rf"\begin{{aligned}} {body} \end{{aligned}}"
    return explanation


def _section(heading: str, placements: list[Placement]) -> list[str]:
    if not placements:
        return []
    lines = [f"{heading}:"]
    for p in placements[:_SHOWN]:
        route = (
            ""
            if p.place in ("V", "lift")
            else " (closed form)"
            if p.closed_form
            else " (through CVXPY)"
        )
        lines.append(f"  {p.dual + ': ' if p.dual else ''}{p.how}{route}, from {p.label}")
    rest = Counter(p.how for p in placements[_SHOWN:])
    return lines + [f"  and {number} more: {how}" for how, number in rest.items()]


def _rows(placements: list[Placement], duals: list[Placement]) -> list[tuple[str, str]]:
    """Each row of the inclusion, as text and as LaTeX."""
    primal: list[tuple[str, str]] = []
    for how in dict.fromkeys(p.how for p in placements if p.place == "V"):
        text, latex = ("∇f", r"\nabla f") if how.startswith("gradient") else ("F", "F")
        sampled = how.endswith("sampled") or how == "simulator"
        primal.append(
            (f"E[{text}(x, ξ)]", rf"\mathbb{{E}}[{latex}(x, \xi)]")
            if sampled
            else (f"{text}(x)", f"{latex}(x)")
        )
    shown = range(1, min(len(duals), 4) + 1)
    primal += [(f"K{i}'(x)ᵀ y{i}", rf"K_{i}'(x)^\top y_{i}") for i in shown]
    primal += [("...", r"\cdots")] * (len(duals) > 4)
    for how in dict.fromkeys(p.how for p in placements if p.place == "T"):
        primal.append((f"∂[{how}](x)", rf"\partial_{{\text{{{_escaped(how)}}}}}(x)"))
    texts, latexes = zip(*dict.fromkeys(primal or [("0", "0")]), strict=True)
    rows = [(" + ".join(texts), " + ".join(latexes))]
    for i in shown:
        how = duals[i - 1].how
        latex = rf"-K_{i}(x) + \partial g_{i}^*(y_{i}) && \text{{{_escaped(how)}}}"
        rows.append((f"-K{i}(x) + ∂g{i}*(y{i})    {how}", latex))
    return rows


def _escaped(text: str) -> str:
    return text.replace("_", " ").replace("**", " to the ")
