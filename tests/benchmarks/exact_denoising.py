"""Total-variation denoising, against PyProximal with steps set by hand."""

import contextlib
import tracemalloc

import cvxpy as cp
import numpy as np

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed

WEIGHT, ACCURACY = 0.1, 1e-4


def noisy_picture(side):
    rows, columns = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    disc = (rows - 0.4) ** 2 + (columns - 0.6) ** 2 < 0.06
    bar = (abs(rows - 0.7) < 0.12) & (abs(columns - 0.35) < 0.25)
    clean = 0.2 * columns + 0.5 * disc + 0.3 * bar
    return clean + 0.1 * np.random.default_rng(0).standard_normal((side, side))


def value(picture, noisy):
    down, across = picture[1:, :-1] - picture[:-1, :-1], picture[:-1, 1:] - picture[:-1, :-1]
    return ((picture - noisy) ** 2).sum() / 2 + WEIGHT * np.hypot(down, across).sum()


def by_monoincl(noisy, **options):
    picture = cp.Variable(noisy.shape)
    problem = mi.minimize(cp.sum_squares(picture - noisy) / 2 + WEIGHT * cp.tv(picture))
    return problem.solve(**options)[picture]


def by_pyproximal(noisy, iterations, callback=None):
    """The steps are those of PyProximal's denoising tutorial: both ``1 / ‖K‖``, or just under."""
    import pylops
    import pyproximal

    # CVXPY's total variation leaves out the last row and column.
    inside = np.zeros((2, *noisy.shape))
    inside[:, :-1, :-1] = 1
    gradient = pylops.Diagonal(inside.ravel()) @ pylops.Gradient(noisy.shape, kind="forward")
    fit, penalty = pyproximal.L2(b=noisy.ravel()), pyproximal.L21(ndim=2, sigma=WEIGHT)
    step = 0.99 / np.sqrt(8)
    found = pyproximal.optimization.primaldual.PrimalDual(
        fit,
        penalty,
        gradient,
        np.zeros(noisy.size),
        step,
        step,
        niter=iterations,
        callback=callback,
    )
    return found.reshape(noisy.shape)


class _Reached(Exception):
    pass


def iterations_needed(noisy, target):
    """PyProximal has no stopping rule, so it is told in advance where to stop."""
    values = []

    def watch(picture):
        values.append(value(picture.reshape(noisy.shape), noisy))
        if values[-1] <= target:
            raise _Reached

    with contextlib.suppress(_Reached):
        by_pyproximal(noisy, 5000, watch)
    return len(values)


def peak_bytes(side):
    noisy = noisy_picture(side)
    tracemalloc.start()
    by_monoincl(noisy, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@benchmark
def total_variation(data):
    small, large = peak_bytes(384), peak_bytes(768)
    yield Figure(
        "Total-variation denoising, peak memory at 384² and 768² pixels",
        f"{small / 1e6:.0f} MB and {large / 1e6:.0f} MB",
        "",
        "linear in the pixels",
        large <= 4.4 * small,
    )
    noisy = noisy_picture(512)
    seconds, picture = timed(lambda: by_monoincl(noisy), 1)
    least = value(picture, noisy)
    iterations = iterations_needed(noisy, least * (1 + ACCURACY))
    peer_seconds, peer_picture = timed(lambda: by_pyproximal(noisy, iterations), 1)
    accurate = least <= value(peer_picture, noisy)
    work = "512 × 512 total-variation denoising, bare solve; the peer stops within 1e-4"
    yield race(work, seconds, "PyProximal", peer_seconds, speedup=1, accurate=accurate)
    seconds, picture = timed(lambda: by_monoincl(noisy, tol=ACCURACY), 1)
    accurate = value(picture, noisy) <= least * (1 + ACCURACY)
    work = "The same with `tol=1e-4`"
    yield race(work, seconds, "PyProximal", peer_seconds, speedup=1, accurate=accurate)
