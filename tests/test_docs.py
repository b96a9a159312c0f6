"""The manual's examples run, and its reference is complete."""

import inspect
import re
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import pytest

import monoincl as mi

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(1)) + block[1]
        for block in PYTHON_BLOCK.finditer(text)
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    finally:
        plt.close("all")


def entry(name, member):
    """How the reference must show a name: a function with its whole signature."""
    has_none = member is mi.Result or isinstance(member, type) and issubclass(member, Exception)
    if has_none or not callable(member):
        return f"`{name}`"
    signature = inspect.signature(member)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return f"`{name}{inspect.Signature(bare)}`".replace("'", '"')


def test_the_reference_gives_every_public_name_with_its_signature():
    problem = mi.minimize(cp.square(cp.Variable()))
    names = [(module, name) for module in (mi, mi.theory) for name in module.__all__]
    for instance in (problem, problem.solve(), problem.compile()):
        names += [(instance, name) for name in dir(instance) if not name.startswith("_")]
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    entries = [entry(name, getattr(owner, name)) for owner, name in names]
    assert [each for each in entries if each not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(r"\b(?:monoincl|models|tests|docs)/[\w/.-]+\.(?:py|md|png)\b", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
