"""What a solve does for the hulls of a model, before it starts and after it ends."""

from monoincl.bridge.hulls import ConvexHull
from monoincl.compiler.compiled import CompiledProgram
from monoincl.numerics.matrices import Array
from monoincl.resolvents.hull import hulls_in
from monoincl.solvers.answer import Answer


def forget_points(compiled: CompiledProgram) -> None:
    """So that a solve repeats, and a minimizer may read data that changes between solves."""
    for _, hull in hulls_in(compiled._program.certain.T):
        hull.forget()


def saved_parts(compiled: CompiledProgram, answer: Answer, status: str) -> dict[int, Array]:
    """Sets each sum's `parts`, and returns their values by id."""
    stated = {c.minimizer: c for c in compiled._model.constraints if isinstance(c, ConvexHull)}
    values = {}
    for at, hull in hulls_in(compiled._program.certain.T):
        if status == "solved":
            hull.require_admitted(-answer.element[at])
        # A hull that applies draw by draw has a minimizer of its own, and no one set of parts.
        if hull.minimizer in stated and (parts := stated[hull.minimizer].parts) is not None:
            values[parts.id] = hull.at(answer.point[at]).parts().reshape(parts.shape)
            parts.save_value(None if status == "no_solution" else values[parts.id].copy())
    return values
