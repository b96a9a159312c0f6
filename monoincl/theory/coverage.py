"""Which of the paper's theorems cover given parameters, and which inequality fails in the rest."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.theory import regimes
from monoincl.theory.setting import PLACES, Setting

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Verdict:
    """It is true if the theorem applies. Otherwise `failures` are the conditions that fail."""

    conclusion: str
    failures: list[str]

    def __bool__(self) -> bool:
        return not self.failures


class Guarantees(Mapping[str, Verdict]):
    """A verdict for each theorem, by the name of its preset. `covered` lists those that apply.

    `assumptions` are what the theorems need, and what could not be checked.
    """

    def __init__(self, verdicts: dict[str, Verdict], assumptions: list[str]) -> None:
        self._verdicts, self.assumptions = verdicts, assumptions
        self.covered = [name for name, verdict in verdicts.items() if verdict]

    def __getitem__(self, name: str) -> Verdict:
        return self._verdicts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._verdicts)

    def __len__(self) -> int:
        return len(self._verdicts)

    def __bool__(self) -> bool:
        return bool(self.covered)

    def __repr__(self) -> str:
        lines = []
        for name, verdict in self.items():
            lines.append(f"{name}: {verdict.conclusion if verdict else 'does not apply'}")
            lines += [f"  {failure}" for failure in verdict.failures]
        return "\n".join([*lines, "Assumed:", *(f"  {line}" for line in self.assumptions)])


def guarantees(problem: Any, method: Any) -> Guarantees:
    """Check an `RISFBF` or `SFBF` against each theorem. Functions of k are read up to k = 10¹²."""
    setting = Setting(problem, method)
    last = "" if setting.output == "last" else ' (take output="last")'
    mean = "" if setting.output == "average" else ' (take output="average")'
    converges = f"the last iterate converges almost surely{last}"
    verdicts = {
        "almost_sure": (converges, _almost_sure(setting)),
        "longer_step": (converges, _longer_step(setting)),
        "gap_rate": (f"the expected gap of the average is O(1/K){mean}", _gap_rate(setting)),
        "linear_rate": (_linear_conclusion(setting) + last, linear_failures(setting)),
    }
    return Guarantees(
        {name: Verdict(text, list(failures)) for name, (text, failures) in verdicts.items()},
        list(_assumptions(setting)),
    )


def _almost_sure(s: Setting) -> Iterator[str]:
    yield from _common(s)
    yield from _summable(s)
    yield from _below("λL", s.steps * s.lipschitz, "1/4", 0.25, strict=True)
    if not s.steps[-1] > 0.99 * s.steps[-21] or s.steps[-1] > 1.01 * s.steps[-21]:
        yield "needs a step that converges to a positive limit"
    limit = regimes.almost_sure(s.inertias, s.inertias.max(), s.lipschitz * s.steps)
    yield from _relaxation(s, "5(1-ᾱ)²/(4(2α²-α+1)(1+Lλ))", limit, strict=True)


def _longer_step(s: Setting) -> Iterator[str]:
    yield from _common(s)
    yield from _summable(s)
    yield from _constant(step=s.steps, inertia=s.inertias, relaxation=s.relaxations)
    yield from _below("λL", s.steps * s.lipschitz, "1/2", 0.5, strict=True)
    limit = regimes.longer_step(s.inertias, s.lipschitz * s.steps)
    yield from _below("ρ", s.relaxations, "3(1-α)²/(2(2α²-α+1)(1+Lλ))", limit, strict=True)


def _gap_rate(s: Setting) -> Iterator[str]:
    yield from _common(s)
    yield from _summable(s)
    yield from _constant(step=s.steps)
    yield from _below("λL", s.steps * s.lipschitz, "1/2", 0.5, strict=True)
    limit = regimes.gap_rate(s.inertias, s.inertias.max(), s.lipschitz * s.steps)
    yield from _relaxation(s, "3(1-ᾱ)²/(2(2α²-α+1)(1+Lλ))", limit, strict=False)


def linear_failures(s: Setting) -> Iterator[str]:
    yield from _common(s)
    if not s.batch_power() > 0:
        yield "needs a batch that grows"
    yield from _constant(step=s.steps)
    if not s.modulus:
        yield f"needs μ > 0, but μ = 0 ({s.modulus.origin})"
        return
    longest = regimes.longest_linear_step(s.lipschitz, s.modulus)
    yield from _below("λ", s.steps, "μ", s.modulus, strict=True)
    yield from _below("λ", s.steps, "1/(2(L̃+μ))", longest, strict=False)
    limit = regimes.linear_rate(s.inertias, min(s.steps[0], longest), s.lipschitz, s.modulus)
    yield from _relaxation(s, "(3-2λμ)(1-α)²/(2(2α²-α/2+1)(1+L̃λ))", limit, strict=False)


def _linear_conclusion(s: Setting) -> str:
    power = s.batch_power()
    rate = "falls linearly" if power == np.inf else f"is O(k^-{power:g})"
    return f"the mean squared error of the last iterate {rate}"


def _common(s: Setting) -> Iterator[str]:
    if not s.monotone:
        yield "needs a monotone operator, but V has a negative slope"
    if (np.diff(s.inertias) < -_ROUNDING).any():
        yield "needs an inertia that never falls"
    if s.inertias[-1] > 1 - 1e-5:
        yield "needs an inertia whose limit is below 1"
    if (np.diff(s.batch_sizes()) < 0).any():
        yield "needs a batch that never shrinks"


def _summable(s: Setting) -> Iterator[str]:
    if not (power := s.batch_power()) > 1:
        growth = f"grows like k^{power:g}" if power else "does not grow"
        yield f"needs Σ 1/m < ∞, but the batch {growth}"


def _constant(**sequences: Array) -> Iterator[str]:
    for name, values in sequences.items():
        if not np.ptp(values) <= _ROUNDING * values.max():
            yield f"needs a constant {name}"


def _below(name: str, values: Array, formula: str, limit: Any, *, strict: bool) -> Iterator[str]:
    limits = np.broadcast_to(limit, values.shape)
    holds = values <= limits * (1 + (-_ROUNDING if strict else _ROUNDING))
    if not holds.all():
        at = int(np.argmin(holds))
        bound = formula if formula[-1].isdigit() else f"{formula} = {limits[at]:.4g}"
        where = f" at k = {PLACES[at]}" if at else ""
        yield f"needs {name} {'<' if strict else '≤'} {bound}, but {name} = {values[at]:.4g}{where}"


def _relaxation(s: Setting, formula: str, limit: Array, *, strict: bool) -> Iterator[str]:
    """The proofs carry over to a fixed share of the paper's relaxation, but to no other."""
    failures = list(_below("ρ", s.relaxations, formula, limit, strict=strict))
    shares = s.relaxations / limit
    if not failures and not np.ptp(shares) <= 1e-6 * shares.max():
        failures.append(f"needs ρ to be a fixed share of {formula}")
    yield from failures


def _assumptions(s: Setting) -> Iterator[str]:
    yield "a solution exists"
    for symbol, value in (("L", s.lipschitz), ("μ", s.modulus)):
        if value.origin != "proved" and value:
            yield f"{symbol} = {value:.4g}, which is {value.origin}, holds on the whole space"
    if not s.compiled._program.monotone and s.modulus.origin == "estimated" and not s.modulus:
        yield "V is monotone, which was only probed"
    if s.batch is not None:
        yield "the mean of m draws has a mean squared error of at most s²/m, everywhere"
        yield "the draws are unbiased, except for linear_rate"
