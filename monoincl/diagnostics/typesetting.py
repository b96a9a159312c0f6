"""Plain text inside LaTeX mathematics, in the subset that TeX, MathJax and KaTeX all read."""

_CODE = {
    **{character: "\\" + character for character in "_{}#%&$ "},
    "\\": r"\backslash ",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "'": r"\text{'}",
    **{character: "{" + character + "}" for character in "+-*=<>,:"},
}


def code(text: object) -> str:
    """Names and expressions, which may hold any character."""
    return r"\mathtt{" + "".join(_CODE.get(c, c) for c in str(text)) + "}"


def words(text: str) -> str:
    """MathJax reads no escapes inside text, so text that needs one is set as code."""
    return code(text) if set(text) & set("_{}#%&$\\^~<>") else rf"\text{{{text}}}"


def lines(rows: list[str]) -> str:
    return r"\begin{array}{l} " + " \\\\\n".join(rows) + r" \end{array}"
