"""Prints each figure beside its peer, as the rows of a Markdown table."""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

from tests.benchmarks.harness import BENCHMARKS


def main():
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            importlib.import_module(f"tests.benchmarks.{module.name}")
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="see docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    print("| Work | monoincl | Peer |\n|---|---|---|")
    for name in arguments.names or BENCHMARKS:
        try:
            for figure in BENCHMARKS[name](arguments.data):
                print(figure, flush=True)
                if not figure.met:
                    print(f"The row above misses: {figure.target}", file=sys.stderr)
        except (FileNotFoundError, ModuleNotFoundError) as missing:
            print(f"| {name} | not run: {missing} | |", flush=True)


if __name__ == "__main__":
    main()
