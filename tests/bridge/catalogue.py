"""Every convex, concave and affine atom of CVXPY, as a function of a source of arguments.

A source gives `free(*shape)`, `positive(*shape)`, `symmetric(n)` and `definite(n)`: expressions
whose value at a known point is of that kind. Its `rng` gives constants.
"""

import inspect

import cvxpy as cp
import numpy as np


def _gram(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.1 * np.eye(size)


def _perspective(a):
    x, scale = a.tied(a.free(2)), a.tied(a.positive(), nonneg=True)
    return cp.perspective(cp.sum_squares(x) + cp.norm1(x), scale)


def _support(a):
    inner = cp.Variable(3)
    return cp.suppfunc(inner, [cp.norm(inner) <= 1, inner >= -0.5])(a.free(3))


def _axis(a):
    return {"axis": int(a.rng.integers(2)), "keepdims": bool(a.rng.integers(2))}


AFFINE = {
    "bmat": lambda a: cp.bmat([[a.free(2, 1), a.free(2, 2)], [np.ones((1, 1)), a.free(1, 2)]]),
    "broadcast_to": lambda a: cp.broadcast_to(a.free(3), (2, 3)),
    "broadcasting": lambda a: a.free(2, 1) + a.free(1, 3) + a.free(),
    "concatenate": lambda a: cp.concatenate([a.free(2, 1, 2), a.free(2, 2, 2)], axis=1),
    "convolve": lambda a: cp.convolve(a.rng.normal(size=2), a.free(3)),
    "cumsum": lambda a: cp.cumsum(a.free(2, 3), axis=_axis(a)["axis"]),
    "diag of a matrix": lambda a: cp.diag(a.free(3, 3), k=int(a.rng.integers(-1, 2))),
    "diag of a vector": lambda a: cp.diag(a.free(2), k=int(a.rng.integers(-1, 2))),
    "diff": lambda a: cp.diff(a.free(4, 2), k=2),
    "division": lambda a: a.free(2, 2) / a.rng.uniform(1, 2, (2, 2)),
    "einsum": lambda a: cp.einsum("ij,jk->ki", a.free(2, 3), a.rng.normal(size=(3, 2))),
    "hstack": lambda a: cp.hstack([a.free(2), a.free(), np.ones(1)]),
    "index": lambda a: a.free(3, 4)[::-1, 1:3],
    "index by a list": lambda a: a.free(3, 3)[[0, 2, 2], [1, 0, 0]],
    "index by a mask": lambda a: a.free(2, 2)[np.array([[True, False], [True, True]])],
    "kron": lambda a: cp.kron(a.rng.normal(size=(2, 1)), a.free(2, 2)),
    "kron on the right": lambda a: cp.kron(a.free(1, 2), a.rng.normal(size=(2, 2))),
    "matmul": lambda a: a.rng.normal(size=(2, 3)) @ a.free(3, 2) @ a.rng.normal(size=(2, 3)),
    "matmul of stacks": lambda a: a.rng.normal(size=(2, 2, 3)) @ a.free(2, 3, 1),
    "mean": lambda a: cp.mean(a.free(2, 3), **_axis(a)),
    "moveaxis": lambda a: cp.moveaxis(a.free(2, 1, 3), [0], [2]),
    "multiply": lambda a: cp.multiply(a.rng.normal(size=(2, 1)), a.free(2, 3)),
    "outer": lambda a: cp.outer(a.rng.normal(size=2), a.free(3)),
    "partial_trace": lambda a: cp.partial_trace(a.free(4, 4), (2, 2), axis=1),
    "partial_transpose": lambda a: cp.partial_transpose(a.free(4, 4), (2, 2)),
    "reshape": lambda a: cp.reshape(a.free(2, 3), (3, 2), order=a.rng.choice(["C", "F"])),
    "squeeze": lambda a: cp.squeeze(a.free(2, 1, 2)),
    "stack": lambda a: cp.stack([a.free(2), a.free(2)], axis=1),
    "sum": lambda a: cp.sum(a.free(2, 2, 3), axis=(0, 2)),
    "swapaxes": lambda a: cp.swapaxes(a.free(2, 3, 2), 0, 1),
    "trace": lambda a: cp.trace(a.free(3, 3)),
    "transpose": lambda a: a.free(2, 3).T,
    "upper_tri": lambda a: cp.upper_tri(a.free(3, 3)),
    "vdot": lambda a: cp.vdot(a.rng.normal(size=(2, 2)), a.free(2, 2)),
    "vec": lambda a: cp.vec(a.free(2, 3), order="F"),
    "vec_to_upper_tri": lambda a: cp.vec_to_upper_tri(a.free(3)),
    "vstack": lambda a: cp.vstack([a.free(3), a.free(2, 3)]),
}

NONLINEAR = {
    "abs": lambda a: cp.abs(a.free(2, 2)),
    "cummax": lambda a: cp.cummax(a.free(2, 3), axis=_axis(a)["axis"]),
    "cvar": lambda a: cp.cvar(a.free(5), 0.7),
    "dotsort": lambda a: cp.dotsort(a.free(4), a.rng.uniform(0, 1, 3)),
    "entr": lambda a: cp.entr(a.positive(3)),
    "exp": lambda a: cp.exp(a.free(3)),
    "geo_mean": lambda a: cp.geo_mean(a.positive(3), [1, 2, 1]),
    "geo_mean, exact": lambda a: cp.geo_mean(a.positive(3), [1, 2, 4], approx=False),
    "harmonic_mean": lambda a: cp.harmonic_mean(a.positive(3)),
    "huber": lambda a: cp.huber(a.free(3), a.rng.uniform(0.2, 1)),
    "inv_pos": lambda a: cp.inv_pos(a.positive(2)),
    "inv_prod": lambda a: cp.inv_prod(a.positive(2)),
    "kl_div": lambda a: cp.kl_div(a.positive(2), a.positive(2)),
    "kl_div to a constant": lambda a: cp.kl_div(a.positive(3), a.rng.uniform(0.5, 2, 3)),
    "lambda_max": lambda a: cp.lambda_max(a.symmetric(3)),
    "lambda_min": lambda a: cp.lambda_min(a.symmetric(2)),
    "lambda_sum_largest": lambda a: cp.lambda_sum_largest(a.symmetric(3), 2),
    "lambda_sum_smallest": lambda a: cp.lambda_sum_smallest(a.symmetric(3), 2),
    "log": lambda a: cp.log(a.positive(3)),
    "log1p": lambda a: cp.log1p(a.positive(2) - 1),
    "log_det": lambda a: cp.log_det(a.definite(2)),
    "log_normcdf": lambda a: cp.log_normcdf(a.free(2)),
    "log_sum_exp": lambda a: cp.log_sum_exp(a.free(2, 3), **_axis(a)),
    "loggamma": lambda a: cp.loggamma(a.positive(2)),
    "logistic": lambda a: cp.logistic(a.free(3)),
    "matrix_frac": lambda a: cp.matrix_frac(a.free(2), a.definite(2)),
    "matrix_frac of a constant": lambda a: cp.matrix_frac(a.free(3), _gram(a.rng, 3)),
    "max": lambda a: cp.max(a.free(2, 3), **_axis(a)),
    "maximum": lambda a: cp.maximum(a.free(3), a.free(3), a.free()),
    "min": lambda a: cp.min(a.free(2, 2, 2)),
    "minimum": lambda a: cp.minimum(a.free(2), a.free(2)),
    "mixed_norm": lambda a: cp.mixed_norm(a.free(3, 2), 2, 1),
    "neg": lambda a: cp.neg(a.free(3)),
    "norm, 1": lambda a: cp.norm(a.free(2, 3), 1, **_axis(a)),
    "norm, 2": lambda a: cp.norm(a.free(3)),
    "norm, 2, along an axis": lambda a: cp.norm(a.free(2, 3), 2, axis=_axis(a)["axis"]),
    "norm, Frobenius": lambda a: cp.norm(a.free(2, 2), "fro"),
    "norm, inf": lambda a: cp.norm(a.free(4), "inf"),
    "norm, inf, of a matrix": lambda a: cp.norm(a.free(2, 3), "inf"),
    "normNuc": lambda a: cp.normNuc(a.free(2, 3)),
    "perspective": _perspective,
    "pnorm, p < 0": lambda a: cp.pnorm(a.positive(3), -2),
    "pnorm, 0 < p < 1": lambda a: cp.pnorm(a.positive(3), 0.5),
    "pnorm, p > 1": lambda a: cp.pnorm(a.free(3), a.rng.choice([1.5, 3])),
    "pos": lambda a: cp.pos(a.free(3)),
    "power, p < 0": lambda a: cp.power(a.positive(2), -1.5),
    "power, 0 < p < 1": lambda a: cp.power(a.positive(2), 0.3),
    "power, p > 1": lambda a: cp.power(a.positive(2), a.rng.choice([1.5, 3, 6])),
    "power, p = 4": lambda a: cp.power(a.free(2), 4),
    "power, p = 6, exact": lambda a: cp.power(a.free(2), 6, approx=False),
    "ptp": lambda a: cp.ptp(a.free(4)),
    "quad_form": lambda a: cp.quad_form(a.free(3), a.rng.choice([-1, 1]) * _gram(a.rng, 3)),
    "quad_over_lin": lambda a: cp.quad_over_lin(a.free(3), a.positive()),
    "quantum_rel_entr": lambda a: cp.quantum_rel_entr(a.definite(2), _gram(a.rng, 2)),
    "quantum_cond_entr": lambda a: cp.quantum_cond_entr(a.definite(2), (1, 2)),
    "rel_entr": lambda a: cp.rel_entr(a.positive(2), a.positive(2)),
    "rel_entr of a constant": lambda a: cp.rel_entr(a.rng.uniform(0.5, 2, 2), a.positive(2)),
    "scalene": lambda a: cp.scalene(a.free(3), 0.3, 0.7),
    "sigma_max": lambda a: cp.sigma_max(a.free(2, 3)),
    "sqrt": lambda a: cp.sqrt(a.positive(3)),
    "square": lambda a: cp.square(a.free(2, 1)),
    "std": lambda a: cp.std(a.free(4)),
    "sum_largest": lambda a: cp.sum_largest(a.free(5), a.rng.choice([2, 2.5])),
    "sum_smallest": lambda a: cp.sum_smallest(a.free(2, 2), 3),
    "sum_squares": lambda a: cp.sum_squares(a.free(2, 3), **_axis(a)),
    "suppfunc": _support,
    "tr_inv": lambda a: cp.tr_inv(a.definite(2)),
    "tv of a matrix": lambda a: cp.tv(a.free(3, 3)),
    "tv of a vector": lambda a: cp.tv(a.free(4)),
    "var": lambda a: cp.var(a.free(4)),
    "von_neumann_entr": lambda a: cp.von_neumann_entr(a.definite(2)),
    "xexp": lambda a: cp.xexp(a.tied(a.positive(2), nonneg=True)),
}

if "axis" in inspect.signature(cp.sum_largest).parameters:
    NONLINEAR |= {
        "sum_largest along an axis": lambda a: cp.sum_largest(a.free(3, 3), 2, **_axis(a)),
        "geo_mean along an axis": lambda a: cp.geo_mean(a.positive(2, 3), **_axis(a)),
    }

ATOMS = AFFINE | NONLINEAR
