"""What `verify` returns."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Check(NamedTuple):
    """A figure that is zero at a solution, and how large it may be."""

    found: float
    allowed: float

    @property
    def ok(self) -> bool:
        return bool(abs(self.found) <= self.allowed)


@dataclass(frozen=True)
class Report:
    """`ok` says whether the answer passed. `checks` holds the figures by name.

    Where the independent route cannot judge the answer, `ok` and `conclusive` are both false.
    """

    ok: bool
    route: str
    checks: dict[str, Check] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    conclusive: bool = True

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        verdict = "verified" if self.ok else "REFUTED" if self.conclusive else "NOT CHECKED"
        column = max(map(len, self.checks), default=0)
        rows = [
            f"{name:<{column}}  {check.found:8.2g}  "
            f"({'within' if check.ok else 'ABOVE'} {check.allowed:.2g})"
            for name, check in self.checks.items()
        ]
        return "\n  ".join([f"{verdict} by {self.route}", *rows, *self.notes])
