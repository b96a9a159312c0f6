"""Total-variation denoising of an image, after Rudin, Osher and Fatemi (1992).

python models/denoising.py [--side 64] [--weight 0.15]
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi


def picture(side: int = 64, noise: float = 0.2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A disc over a rectangle: clean, and with Gaussian noise."""
    down, across = np.mgrid[:side, :side] / side
    clean = 0.5 * ((abs(down - 0.35) < 0.2) & (abs(across - 0.4) < 0.3))
    clean[np.hypot(down - 0.6, across - 0.6) < 0.25] = 1.0
    return clean, clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)


def build(noisy: np.ndarray, weight: float = 0.15) -> SimpleNamespace:
    image = cp.Variable(noisy.shape, name="image")
    problem = mi.minimize(cp.sum_squares(image - noisy) / 2 + weight * cp.tv(image))
    return SimpleNamespace(problem=problem, image=image)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=64, help="the image's side, in pixels")
    parser.add_argument("--weight", type=float, default=0.15, help="more gives a flatter image")
    given = parser.parse_args()
    clean, noisy = picture(given.side)
    model = build(noisy, given.weight)
    result = model.problem.solve()
    print(result)
    before, after = (np.sqrt(np.mean((x - clean) ** 2)) for x in (noisy, result[model.image]))
    print(f"error of a pixel: {before:.3f} before, {after:.3f} after")
