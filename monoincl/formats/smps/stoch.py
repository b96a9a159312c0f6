"""The stoch file: independent laws, each of some of the core's numbers."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monoincl.formats.smps.core import BOUNDS, Core, Place
from monoincl.formats.smps.periods import SecondStage
from monoincl.formats.smps.records import Record, Section, parsed
from monoincl.numerics.matrices import Array

# Probabilities are written with few digits, so their sum may miss one by this much.
_ROUNDED = 1e-3


@dataclass(frozen=True)
class Law:
    """A table's `values` have a row for each outcome, and a column for each place.

    Those of a uniform law are its least value and its width, and those of a normal law its mean
    and its standard deviation. All of its places take the same number.
    """

    name: str
    family: str
    places: list[Place]
    values: Array
    probabilities: Array | None = None


class _Outcome(NamedTuple):
    record: Record
    probability: float
    numbers: dict[Place, float]


def read_laws(path: Path, core: Core, second: SecondStage) -> list[Law]:
    known = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
    return parsed(path, known, partial(_laws, core, second))


def _laws(core: Core, second: SecondStage, sections: list[Section]) -> list[Law]:
    reader = _Reader(core)
    for section in sections:
        reader.read(section)
    found = [*reader.continuous, *(reader.table(*each) for each in reader.outcomes.items())]
    seen: set[Place] = set()
    for record, law in found:
        for place, values in zip(law.places, law.values.T, strict=True):
            if place in seen:
                raise record.fault(f"`{place}` has two laws")
            seen.add(place)
            later = place.row in second.rows if place.row else place.column in second.columns
            varies = law.family != "DISCRETE" or np.ptp(values) > 0
            if varies and not later and core.rows.get(place.row) != "N":
                raise record.fault(f"`{place}` limits the first stage, so it cannot be random")
            if not later and place.column in second.columns and core.rows[place.row] != "N":
                raise record.fault(f"the first-stage row `{place.row}` holds a later column")
    return [law for _, law in found]


class _Reader:
    def __init__(self, core: Core) -> None:
        self.core, self.rule = core, "REPLACE"
        self.continuous: list[tuple[Record, Law]] = []
        self.outcomes: dict[tuple[str, str], list[_Outcome]] = {}  # by the section and the name
        self.scenarios: dict[str, dict[Place, float]] = {}

    def read(self, section: Section) -> None:
        if section.name in ("STOCH", "NAME"):
            for record in section.records:
                raise record.fault("expected INDEP, BLOCKS or SCENARIOS before the first record")
            return
        rules = [word for word in section.options if word in ("REPLACE", "ADD", "MULTIPLY")]
        family = next((word for word in section.options if word not in rules), "DISCRETE")
        self.rule = rules[0] if rules else "REPLACE"
        families = ["DISCRETE"] + ["UNIFORM", "NORMAL"] * (section.name == "INDEP")
        if family not in families:
            raise section.header.fault(
                f"the law {family} is not supported under {section.name}. Use {', '.join(families)}"
            )
        numbers = None
        for record in section.records:
            if section.name == "INDEP":
                self._independent(record, family)
            elif self._opens(record, "BL" if section.name == "BLOCKS" else "SC"):
                numbers = (self._block if section.name == "BLOCKS" else self._scenario)(record)
            elif numbers is None:
                raise record.fault("expected a BL or SC record before the first entry")
            else:
                self._entries(record, numbers)

    def table(self, key: tuple[str, str], outcomes: list[_Outcome]) -> tuple[Record, Law]:
        record, name = outcomes[0].record, key[1]
        for outcome in outcomes:
            if outcome.probability < 0:
                raise outcome.record.fault("a probability is negative")
        probabilities = np.array([outcome.probability for outcome in outcomes])
        if round(abs(probabilities.sum() - 1), 12) > _ROUNDED:
            raise record.fault(
                f"the probabilities of `{name}` sum to {probabilities.sum():.6g}, and not to 1"
            )
        places = list(dict.fromkeys(place for outcome in outcomes for place in outcome.numbers))
        usual = [(place, self.core[place]) for place in places]
        values = np.array([[each.numbers.get(*pair) for pair in usual] for each in outcomes])
        if not np.isfinite(values).all():
            raise record.fault(f"a random limit in `{name}` is infinite in some outcome")
        return record, Law(name, "DISCRETE", places, values, probabilities)

    def _opens(self, record: Record, mark: str) -> bool:
        """A column may itself be named BL or SC."""
        first, *others = record.fields
        entry = first in self.core.columns and others and others[0] in self.core.rows
        return first.upper() == mark and not entry

    def _block(self, record: Record) -> dict[Place, float]:
        """A later outcome lists only where it differs from the first."""
        record.expect("BL, a block's name, its stage and a probability", 3, 4)
        outcomes = self.outcomes.setdefault(("BLOCKS", record.fields[1]), [])
        numbers = dict(outcomes[0].numbers) if outcomes else {}
        outcomes.append(_Outcome(record, record.number(-1), numbers))
        return numbers

    def _scenario(self, record: Record) -> dict[Place, float]:
        """It lists only where it differs from its parent."""
        record.expect("SC, a scenario's name, its parent, a probability and a stage", 4, 5)
        name, parent = (word.strip("'") for word in record.fields[1:3])
        if parent not in self.scenarios and parent.upper() != "ROOT":
            raise record.fault(f"the parent `{parent}` is not an earlier scenario, or ROOT")
        self.scenarios[name] = numbers = dict(self.scenarios.get(parent, {}))
        outcome = _Outcome(record, record.number(3), numbers)
        self.outcomes.setdefault(("SCENARIOS", "scenario"), []).append(outcome)
        return numbers

    def _entries(self, record: Record, numbers: dict[Place, float]) -> None:
        if self._is_bound(record):
            record.expect("a bound's kind, a set's name, a column and a number", 4)
            positions = [2]
        else:
            record.expect("a column, and one or two pairs of a row and a number", 3, 5)
            positions = list(range(1, len(record.fields), 2))
        for at in positions:
            for place in self._places(record, at):
                numbers[place] = self._applied(place, record.number(at + 1))

    def _independent(self, record: Record, family: str) -> None:
        at = 1 + self._is_bound(record)
        record.expect("a column, a row, a number, a stage and another number", at + 3, at + 4)
        places, first, last = self._places(record, at), record.number(at + 1), record.number(-1)
        name = str(places[0])
        if family == "DISCRETE":
            outcome = _Outcome(record, last, {p: self._applied(p, first) for p in places})
            self.outcomes.setdefault(("INDEP", name), []).append(outcome)
            return
        if last < (first if family == "UNIFORM" else 0):
            cause = "a uniform law's ends are reversed" if family == "UNIFORM" else ""
            raise record.fault(cause or "a variance is negative")
        ends = first, last if family == "UNIFORM" else first + math.sqrt(last)
        start, end = (self._applied(places[0], each) for each in ends)
        if not math.isfinite(start):
            raise record.fault(
                f"`{name}` is infinite in the core file, so {self.rule} cannot apply"
            )
        center = min(start, end) if family == "UNIFORM" else start
        values = np.repeat([[center], [abs(end - start)]], len(places), axis=1)
        self.continuous.append((record, Law(name, family, places, values)))

    def _is_bound(self, record: Record) -> bool:
        fields = record.fields
        return fields[0].upper() in ("UP", "LO", "FX") and any(
            name in self.core.columns for name in fields[2:3]
        )

    def _places(self, record: Record, at: int) -> list[Place]:
        core, first = self.core, record.fields[0]
        if self._is_bound(record):
            return [Place(side, column=record.fields[2]) for side in BOUNDS[first.upper()]]
        if first not in core.columns:
            if first.upper() == core.set_names.get("RANGES"):
                return [Place("range", core.row(record, at))]
            if first.upper() in (core.set_names.get("RHS"), "RHS", "RHS1", "RIGHT"):
                return [Place("rhs", core.row(record, at))]
        return [Place("entry", core.row(record, at), core.column(record, 0))]

    def _applied(self, place: Place, value: float) -> float:
        if self.rule == "REPLACE":
            return value
        return self.core[place] + value if self.rule == "ADD" else self.core[place] * value
