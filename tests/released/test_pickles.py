"""Problems, results and methods that release 0.1.0 pickled load whole, and solve."""

import io
import lzma
import pickle

import numpy as np
import pytest

import monoincl as mi
from tests.released.models import MODELS, lasso, methods
from tests.released.store import ARCHIVE, figures, library_versions

STORED = pickle.loads(lzma.decompress(ARCHIVE.read_bytes()))
# The models are small, and a loose tolerance keeps the sampled ones quick.
SAMPLED_TOL = 1e-2

pytestmark = pytest.mark.filterwarnings("ignore:The solve ended as .no_solution")


def load(data):
    """A fault is ours unless another version of a library fails on its own objects."""
    try:
        return pickle.loads(data)
    except Exception as error:
        if STORED["versions"] != library_versions() and "monoincl" not in str(error):
            pytest.skip(f"A library no longer loads its own pickles: {error}")
        raise


def our_objects(root):
    """Everything of this package's classes that a pickle of `root` holds."""
    found = []

    class Walker(pickle.Pickler):
        def reducer_override(self, item):
            if type(item).__module__.startswith("monoincl."):
                found.append(item)
            return NotImplemented

    Walker(io.BytesIO()).dump(root)
    return found


def missing_fields(loaded, fresh):
    """The fields that today's objects of a class all have, and a loaded one of it lacks."""
    fields = {}
    for item in our_objects(pickle.loads(pickle.dumps(fresh))):
        names = set(getattr(item, "__dict__", ()))
        fields[type(item)] = fields.get(type(item), names) & names
    return {
        f"{type(item).__name__}.{name}"
        for item in our_objects(loaded)
        for name in fields.get(type(item), ())
        if not hasattr(item, name)
    }


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("name", MODELS)
def test_a_problem_pickled_before_or_after_a_solve_loads_whole_and_solves(name, when):
    problem, (fresh, answer) = load(STORED["problems"][name][when]), MODELS[name]()
    assert not missing_fields(problem, fresh)
    assert problem.explain()
    sampled = problem.compile().sampled
    start = load(STORED["results"][name]["result"]) if when == "after" else None
    result = problem.solve(seed=0, tol=SAMPLED_TOL if sampled else None, start=start)
    if answer is None:
        assert result.status == "no_solution"
    else:
        assert result.status == "solved"
        assert np.abs(result["x"] - answer).max() <= (0.05 if sampled else 1e-3) * np.max(answer)


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_says_what_it_said_and_has_every_member_of_today(name):
    stored = STORED["results"][name]
    result = load(stored["result"])
    for twin in result, pickle.loads(pickle.dumps(result)):
        found = figures(twin)
        found["history"] = {key: found["history"][key] for key in stored["figures"]["history"]}
        np.testing.assert_equal(found, stored["figures"])
    assert result.status in repr(result)
    today = lasso()[0].solve()
    assert [key for key in dir(today) if key[0] != "_" and not hasattr(result, key)] == []
    if result.status == "solved" and result.value is not None:
        low, high = result.value_interval()
        assert low <= result.value <= high


@pytest.mark.parametrize("name", ["newsvendor", "game", "infeasible", "sampled method"])
def test_a_result_is_plotted(name):
    from matplotlib.figure import Figure

    assert load(STORED["results"][name]["result"]).plot(Figure().subplots()).lines


def test_methods_load_whole_and_solve():
    loaded = load(STORED["methods"])
    assert not missing_fields(loaded, methods())
    for method in loaded:
        problem, answer = lasso()
        result = problem.solve(method)
        assert isinstance(result, mi.Result) and np.allclose(result["x"], answer, atol=1e-3)
