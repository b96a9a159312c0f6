"""Each script runs as a program."""

import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import monoincl as mi

MODELS = Path(__file__).parents[2] / "models"
# Arguments that keep the run short, and a line that it must print.
SCRIPTS = {
    "appointments": (["--workers", "0"], "verified"),
    "capacity_market": (["--scenarios", "30"], "verified"),
    "calibration": ([], "fitted costs  [11.9"),
    "cournot": ([], "verified"),
    "cvar_portfolio": ([], "%  asset"),
    "denoising": (["--side", "12"], "error of a pixel"),
    "five_firms": (["--capacity", "100"], "price: 35.0"),
    "group_lasso": ([], "verified"),
    "kuhn_poker": ([], "-0.055555"),
    "lands": ([], "381.853"),
    "logistic_classifier": (["--intercept"], "training accuracy: 9"),
    "newsvendor": (["--products", "3", "--budget", "300"], "verified"),
    "river_basin": ([], "taxes: [0.5744 0."),
    "robust_regression": (["--radius", "0.2"], "verified"),
    "traffic": ([], "[4. 2. 2. 2. 4.]"),
}


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(MODELS)
    monkeypatch.setattr(mi, "verify", partial(mi.verify, samples=400))

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_no_script_is_left_out():
    assert {path.stem for path in MODELS.glob("*.py") if "paper" not in path.stem} == set(SCRIPTS)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_solves_its_model(run, name):
    arguments, line = SCRIPTS[name]
    printed = run(name, *arguments)
    assert "solved in" in printed and line in printed and "REFUTED" not in printed


def test_a_script_reads_the_file_that_it_is_given(run, tmp_path):
    """One asset never moves, so it takes the whole portfolio."""
    path = tmp_path / "prices.csv"
    path.write_text("Date;Wild;Cash\n2024-01-02;10;1\n2024-01-03;8,5;1\n2024-01-04;11;1\n")
    assert "100.0%  Cash" in run("cvar_portfolio", path)


@pytest.mark.parametrize("name", ["cvar_portfolio", "logistic_classifier", "robust_regression"])
def test_a_missing_file_is_a_usage_error(run, capsys, tmp_path, name):
    with pytest.raises(SystemExit):
        run(name, tmp_path / "absent.csv")
    assert "absent.csv cannot be read" in capsys.readouterr().err


def test_the_simulator_gives_the_same_answer_on_dask_from_another_folder(run, tmp_path):
    command = [sys.executable, MODELS / "appointments.py", "--workers", "1"]
    spread = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert spread.stdout.splitlines()[1:4] == run("appointments", "--workers", 0).splitlines()[1:4]
