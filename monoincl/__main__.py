"""Solve a two-stage linear program from its SMPS files.

The exit code is 0 if it is solved, 1 if it is not, and 2 for bad input.
"""

import argparse
import contextlib
import csv
import io
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

from monoincl.errors import ConvergenceWarning, ModelError, checked_number
from monoincl.formats.smps import Instance, read_smps
from monoincl.problems.result import Result

SOLVED, UNSOLVED, BAD_INPUT = 0, 1, 2

# What a spreadsheet would take for a formula, a number, a truth value or a date.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(rf"[\W\d]|(true|false)$|({_MONTHS})[a-z]*[-/. ]?\d+$", re.IGNORECASE)


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    try:
        _check_output(given.output)
        instance = read_smps(given.core, given.time, given.stoch)
        report = _report(instance, _solve(instance, given))
        if given.output is not None:
            text = _as_json(report) if given.output.suffix.lower() == ".json" else _as_csv(report)
            # Excel reads UTF-8 only after a byte order mark.
            given.output.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    except (ModelError, OSError) as error:
        print(f"monoincl: {_printable(str(error), sys.stderr)}", file=sys.stderr)
        return BAD_INPUT
    try:
        print(_as_text(report), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would flush once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return SOLVED if report["status"] == "solved" else UNSOLVED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="monoincl", description=__doc__)
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {metadata.version('monoincl')}"
    )
    parser.add_argument("core", type=Path, help="the core file, such as storm.cor")
    for name in ("time", "stoch"):
        parser.add_argument(name, type=Path, nargs="?", help=f"the {name} file, if not beside it")
    parser.add_argument("--tol", type=float, help="default: 1e-6 if exact, and 2e-3 if sampled")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="default: 300")
    parser.add_argument("--seed", type=int, help="makes a sampled solve repeat")
    parser.add_argument("--workers", type=int, help="threads for second stages; default: all cores")
    parser.add_argument("--output", type=Path, metavar="FILE", help="a .csv or .json file to write")
    return parser


def _check_output(path: Path | None) -> None:
    """Before the solve, which may be long."""
    if path is None:
        return
    if path.suffix.lower() not in (".csv", ".json"):
        raise ModelError(f"`--output` must end in .csv or .json, but it is {path}.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ModelError(f"{path} cannot be written. Choose a file in a folder that exists.")


def _solve(instance: Instance, given: argparse.Namespace) -> Result:
    with contextlib.ExitStack() as stack:
        options = {"tol": given.tol, "time_limit": given.time_limit, "seed": given.seed}
        if given.workers is not None:
            count = int(checked_number("--workers", given.workers, 1, whole=True))
            options["executor"] = stack.enter_context(ThreadPoolExecutor(count))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", ConvergenceWarning)
        # Of what a verbose solve shows, only the bar is wanted, and that goes to the error stream.
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        # A file or a pipe would keep every frame of it.
        result = instance.problem.solve(verbose=sys.stderr.isatty(), **options)
    for warning in caught:
        advice = str(warning.message).replace(", or go on with `start=result`", "")
        advice = advice.replace("`time_limit`", "--time-limit").replace("`tol`", "--tol")
        print(f"monoincl: {advice.removesuffix(' Go on with `start=result`.')}", file=sys.stderr)
    return result


def _report(instance: Instance, result: Result) -> dict[str, Any]:
    def known(number: Any) -> float | None:
        return float(number) + 0.0 if number is not None and math.isfinite(number) else None

    plan = zip(instance.names, map(known, result[instance.x]), strict=True)
    return {
        "status": result.status,
        "value": known(result.value),
        "interval": [known(end) for end in result.value_interval() or ()],
        "regret": known(result.regret),
        "draws": result.samples,
        "seconds": result.seconds,
        "plan": {} if result.status == "no_solution" else dict(plan),
    }


def _as_text(report: dict[str, Any]) -> str:
    def shown(number: float | None, digits: int = 9) -> str:
        return "not known" if number is None else f"{number:.{digits}g}"

    value, (low, high) = shown(report["value"]), report["interval"]
    if low != high:
        value += f" (95% interval {shown(low)} to {shown(high)})"
    draws = f", {report['draws']:,} draws" if report["draws"] else ""
    plan = {_printable(name, sys.stdout): amount for name, amount in report["plan"].items()}
    width = max(map(len, plan), default=0)
    return "\n".join(
        [
            *(f"{name:<{width}}  {shown(amount)}" for name, amount in plan.items()),
            f"\nstatus  {report['status']} in {report['seconds']:.1f} s{draws}",
            f"value   {value}",
            f"regret  {shown(report['regret'], 2)}",
        ]
    )


def _as_json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2, allow_nan=False) + "\n"


def _as_csv(report: dict[str, Any]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["name", "value"])
    for name, amount in report["plan"].items():
        writer.writerow(["'" + name if _NOT_TEXT.match(name) else name, amount])
    return text.getvalue()


def _printable(text: str, stream: Any) -> str:
    """A file's control characters must not steer the terminal."""
    plain = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return plain.encode(encoding, "backslashreplace").decode(encoding)


if __name__ == "__main__":
    sys.exit(main())
