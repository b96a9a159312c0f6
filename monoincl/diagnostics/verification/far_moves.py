"""Looking far from the answer, where a cost that is not convex may be lower than it is nearby."""

import numpy as np

from monoincl.diagnostics.verification.lengths import Values, rms
from monoincl.diagnostics.verification.responses import Responses
from monoincl.numerics.matrices import Array

# In multiples of each entry's reach.
_DISTANCES = (1.0, 15.0, 300.0)


def suspects(responses: Responses, rng: np.random.Generator) -> list[Values]:
    """Feasible points on chords from the answer along which some cost bends down."""
    if not responses.linearized or not responses.instance.costs:
        return []
    answer, reach, found = responses.answer, responses.scales.reach, []
    for distance in _DISTANCES:
        move = {key: distance * r * rng.choice([-1, 1], r.shape) for key, r in reach.items()}
        for sign in (1, -1):
            end = responses.nearest({key: x + sign * move[key] for key, x in answer.items()})
            if end is None:
                continue
            chord = [responses.towards(end, share) for share in (0.0, 0.25, 0.5, 1.0)]
            start, _, middle, far = (responses.costs(point, unproved=True) for point in chord)
            if (2 * middle - start - far > 1e-9 * (np.abs(start) + np.abs(far))).any():
                found += chord[1:]
    return found


def gains(responses: Responses, points: list[Values]) -> Array:
    """What each move saves for each reach that it goes, by player if they can move apart."""
    answer, reach = responses.answer, responses.scales.reach
    own, rows = responses.costs(answer), []
    for point in points:
        distance = max(1.0, *(rms((point[key] - x) / reach[key]) for key, x in answer.items()))
        saved = (own - responses.costs(point)) / distance
        rows.append(saved if responses.instance.is_separable else [saved.sum()])
    return np.ravel(rows)


def surest(replicates: list[Array]) -> float:
    """The largest gain that the replicates agree on, beyond five standard errors."""
    errors = np.std(replicates, axis=0) / np.sqrt(max(len(replicates) - 1, 1))
    sure = np.mean(replicates, axis=0) - 5 * errors
    return float(np.max(sure, where=np.isfinite(sure), initial=0.0))
