"""The paper's theory: parameters that its theorems cover, checks of your own, and its bounds."""

from monoincl.diagnostics.merit import residual
from monoincl.theory.batches import constant, geometric, polynomial
from monoincl.theory.coverage import guarantees
from monoincl.theory.presets import almost_sure, gap_rate, linear_rate, longer_step
from monoincl.theory.rates import bounds

__all__ = [
    "almost_sure",
    "bounds",
    "constant",
    "gap_rate",
    "geometric",
    "guarantees",
    "linear_rate",
    "longer_step",
    "polynomial",
    "residual",
]
