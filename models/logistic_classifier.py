"""A sparse linear classifier: the mean logistic loss plus a multiple of the 1-norm.

    python models/logistic_classifier.py [FILE] [--label NAME] [--penalty 1e-3] [--intercept]

FILE is in LIBSVM's format, or a CSV table with the label last. The default is the Wisconsin
breast cancer table (Wolberg, Street and Mangasarian) as scikit-learn ships it, standardized.
"""

import argparse
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

import monoincl as mi

if __package__:
    from models.readers import read_examples
else:
    from readers import read_examples


def breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    try:
        from sklearn.datasets import load_breast_cancer
    except ImportError:
        raise mi.ModelError("Name a data file, or install scikit-learn for the default.") from None
    features, labels = load_breast_cancer(return_X_y=True)
    return (features - features.mean(axis=0)) / features.std(axis=0), labels


def build(
    features: Any, labels: np.ndarray, penalty: float = 1e-3, *, intercept: bool = False
) -> SimpleNamespace:
    """`signs` is +1 for the larger of the two labels, and -1 for the other."""
    classes = np.unique(labels)
    if len(classes) != 2:
        raise mi.ModelError(f"The labels take {len(classes)} values. A classifier needs two.")
    signs = np.where(labels == classes[1], 1.0, -1.0)
    w = cp.Variable(features.shape[1], name="w")
    bias = cp.Variable(name="bias") if intercept else cp.Constant(0.0)
    example, sign = mi.empirical(features, signs, names=["example", "sign"])
    loss = mi.expectation(cp.logistic(-sign * (example @ w + bias)))
    problem = mi.minimize(loss + penalty * cp.norm1(w))
    return SimpleNamespace(problem=problem, w=w, scores=features @ w + bias, signs=signs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="LIBSVM text, or CSV with the label last")
    parser.add_argument("--label", help="the name of the label's column, if it is not the last")
    parser.add_argument("--penalty", type=float, default=1e-3, help="the weight of the 1-norm")
    parser.add_argument("--intercept", action="store_true", help="fit an unpenalized bias")
    given = parser.parse_args()
    try:
        data = read_examples(given.file, given.label) if given.file else breast_cancer()
        classifier = build(*data, given.penalty, intercept=given.intercept)
    except mi.ModelError as error:
        parser.error(str(error))
    result = classifier.problem.solve()
    print(result)
    print(f"features used: {np.count_nonzero(result[classifier.w])} of {classifier.w.size}")
    print(f"training accuracy: {np.mean(result[classifier.scores] * classifier.signs > 0):.2%}")
