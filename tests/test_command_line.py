"""``python -m monoincl``, on the small shop of the SMPS tests."""

import csv
import json
import re

import pytest

from monoincl.__main__ import main
from tests.formats.test_smps import PLAIN, optimum, written


def test_the_plan_is_printed_and_saved(tmp_path, capsys):
    saved = tmp_path / "plan.json"
    assert main([str(written(tmp_path)), "--output", str(saved), "--workers", "2"]) == 0
    report, printed = json.loads(saved.read_text()), capsys.readouterr()
    assert report["value"] == pytest.approx(optimum(PLAIN), rel=1e-6)
    assert printed.out.split()[0] == "BUY"
    assert float(printed.out.split()[1]) == pytest.approx(report["plan"]["BUY"])
    assert "regret" in printed.out and not printed.err


def test_a_terminal_gets_a_progress_bar(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert main([str(written(tmp_path))]) == 0
    assert "100%" in capsys.readouterr().err


def test_the_version_needs_no_file(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert re.fullmatch(r"monoincl \d+\.\d+\S*\n", capsys.readouterr().out)


@pytest.mark.parametrize("name", ["=1+1", "-A1", "@X", "007", "1E5", "MAR1"])
def test_a_name_stays_text_in_a_spreadsheet(tmp_path, name):
    core = written(tmp_path, change=lambda text: text.replace("BUY", name))
    assert main([str(core), "--output", str(tmp_path / "plan.csv")]) == 0
    with open(tmp_path / "plan.csv", newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == [f"'{name}"]


def test_the_exit_code_tells_unsolved_from_bad_input(tmp_path, capsys):
    core = str(written(tmp_path, "INDEP UNIFORM\n RHS DEMAND 2 6\n"))
    assert main([core, "--time-limit", "1e-9"]) == 1
    assert "--time-limit" in capsys.readouterr().err
    for wrong in (["--tol", "2"], ["--workers", "0"], ["--output", "plan.txt"], ["absent.tim"]):
        assert main([core, *wrong]) == 2
        assert capsys.readouterr().err.startswith("monoincl: ")
