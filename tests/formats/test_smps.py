"""SMPS files of one small shop, against the same program solved scenario by scenario."""

import gzip
import itertools

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

CORE = """\
NAME          shop
* Stock up, and then sell, rent or lose the demand.
ROWS
 N  COST
 L  ROOM
 L  STOCK
 G  DEMAND
 E  MIX
COLUMNS
    BUY       COST               1.0   ROOM               1.0
    BUY       STOCK             -1.0
    SELL      STOCK              1.0   DEMAND             1.0
    SELL      MIX                1.0
    RENT      COST               2.0   DEMAND             1.0
    RENT      MIX               -1.0
    LOSE      COST               5.0   DEMAND             1.0
RHS
    RHS       ROOM               9.0   DEMAND             4.0
    RHS       COST             -10.0   MIX                3.5
RANGES
    RNG       MIX               -3.0
BOUNDS
 UP BND       RENT               1.0
ENDATA
"""
TIME = """\
TIME          shop
PERIODS
    BUY       COST                     NOW
    SELL      STOCK                    LATER
ENDATA
"""
DEMANDS = """\
INDEP         DISCRETE
    RHS       DEMAND             2.0   LATER              0.3
    RHS       DEMAND             6.0   LATER              0.7
"""


def written(folder, laws=DEMANDS, change=lambda text: text):
    for ending, text in (("cor", CORE), ("tim", TIME), ("sto", f"STOCH shop\n{laws}ENDATA\n")):
        (folder / f"shop.{ending}").write_text(change(text), newline="")
    return folder / "shop.cor"


def optimum(scenarios):
    buy = cp.Variable(bounds=[0, 9])
    cost, rows = 10, []
    for probability, changes in scenarios:
        usual = {"demand": 4, "rent": 2, "most": 1, "kept": 1, "use": 1, "span": 3, "price": 1}
        given, (sell, rent, lose) = usual | changes, cp.Variable(3, nonneg=True)
        cost += probability * (given["price"] * buy + given["rent"] * rent + 5 * lose)
        rows += [sell <= given["kept"] * buy, sell + given["use"] * rent + lose >= given["demand"]]
        rows += [rent <= given["most"], sell - rent <= 3.5, sell - rent >= 3.5 - given["span"]]
    return cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL)


PLAIN = [(0.3, {"demand": 2}), (0.7, {"demand": 6})]
ENTRIES = {
    "rent": ("    RENT COST", 0.5, 6),
    "price": ("    BUY COST", 0.5, 3),
    "most": (" UP BND RENT", 0.2, 3),
    "kept": ("    BUY STOCK", -0.5, -0.9),
    "use": ("    RENT DEMAND", 0.5, 2),
    "span": ("    RNG MIX", -0.1, -0.2),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_each_kind_of_number_may_be_random(tmp_path, name):
    line, *values = ENTRIES[name]
    laws = DEMANDS + "".join(f"{line} {value} 0.5\n" for value in values)
    crossed = itertools.product(PLAIN, values)
    wanted = optimum([(p / 2, {**given, name: abs(value)}) for (p, given), value in crossed])
    instance = mi.formats.read_smps(written(tmp_path, laws))
    assert instance.names == ["BUY"]
    assert instance.problem.solve().value == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("laws", "last"),
    [
        (
            "BLOCKS DISCRETE\n BL B LATER 0.2\n RHS DEMAND 6\n RENT COST 1\n"
            " BL B LATER 0.3\n RENT COST 4\n BL B LATER 0.5\n RHS DEMAND 5\n",
            {"demand": 5, "rent": 1},
        ),
        (
            "SCENARIOS\n SC A 'ROOT' 0.2 NOW\n RHS DEMAND 6\n RENT COST 1\n"
            " SC B A 0.3 LATER\n RENT COST 4\n SC C B 0.5 LATER\n RHS DEMAND 5\n",
            {"demand": 5, "rent": 4},
        ),
        (
            "SCENARIOS DISCRETE ADD\n SC A ROOT 0.2 LATER\n RHS DEMAND 2\n RENT COST -1\n"
            " SC B A 0.3 LATER\n RENT COST 2\n SC C ROOT 0.5 LATER\n rhs DEMAND 1\n",
            {"demand": 5},
        ),
    ],
)
def test_what_an_outcome_leaves_out_is_inherited(tmp_path, laws, last):
    wanted = optimum(
        [(0.2, {"demand": 6, "rent": 1}), (0.3, {"demand": 6, "rent": 4}), (0.5, last)]
    )
    found = mi.formats.read_smps(written(tmp_path, laws)).problem.solve().value
    assert found == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("header", "mean", "deviation"),
    [("UNIFORM", 6.5, 5 / 12**0.5), ("NORMAL", 4, 3), ("NORMAL MULTIPLY", 16, 12)],
)
def test_continuous_laws(tmp_path, header, mean, deviation):
    problem = mi.formats.read_smps(written(tmp_path, f"INDEP {header}\n RHS DEMAND 4 9\n")).problem
    (law,) = problem.compile()._program.random.tape.laws
    (drawn,) = law.draw(np.random.default_rng(0), 40_000)
    assert [drawn.mean(), drawn.std()] == pytest.approx([mean, deviation], rel=0.02)


EXPLICIT = (
    "PERIODS EXPLICIT\n NOW\n LATER\nROWS\n STOCK LATER\n DEMAND LATER\n MIX LATER\nCOLUMNS\n"
)
SPELLINGS = {
    "Windows": lambda text: "\ufeff" + text.replace("\n", "\r\n").rstrip(),
    "tabs": lambda text: text.replace("    ", "\t"),
    "no indents": lambda text: "\n".join(line.strip() for line in text.splitlines()),
    "blanks in names": lambda text: text.replace("DEMAND", "DEM ND").replace("RENT", "R  T"),
    "long names": lambda text: text.replace("DEMAND", "demand*of*the*whole*week"),
    "Fortran": lambda text: text.replace("  6.0", "6.D+0"),
    "explicit stages": lambda text: text.replace(
        TIME, f"TIME\n{EXPLICIT} BUY NOW\n SELL LATER\n RENT LATER\n LOSE LATER\nENDATA"
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_files_as_they_are_written(tmp_path, name):
    found = mi.formats.read_smps(written(tmp_path, change=SPELLINGS[name])).problem.solve().value
    assert found == pytest.approx(optimum(PLAIN), rel=1e-6)


def test_compressed_files_are_found_beside_the_core(tmp_path):
    written(tmp_path)
    for path in list(tmp_path.iterdir()):
        (tmp_path / f"{path.name.upper()}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert mi.formats.read_smps(tmp_path / "SHOP.COR.gz").names == ["BUY"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.7", "0.69", r"shop.sto, line 3: .* sum to 0.99"),
        ("0.7\nENDATA", "0.7", r"shop.sto, line 4: .* cut off"),
        ("LATER\nENDATA", "LATER\n    LOSE MIX LAST\nENDATA", r"shop.tim, line 5: .* 3 stages"),
        (" UP BND", " BV BND", r"shop.cor, line 23: integer"),
        ("COLUMNS\n", "COLUMNS\n    M 'MARKER' 'INTORG'\n", r"shop.cor, line 10: integer"),
        ("RHS       DEMAND             6", "RHS NEED 6", r"shop.sto, line 4: .* no row `NEED`"),
        ("RHS       DEMAND     ", "RHS ROOM", r"shop.sto, line 3: .* first stage"),
        ("DISCRETE", "GAMMA", r"shop.sto, line 2: the law GAMMA"),
        ("RANGES", "QUADOBJ", r"shop.cor, line 20: the section QUADOBJ"),
        ("9.0", "9,0", r"shop.cor, line 18: `9,0` is not a number"),
        ("SELL      MIX", "SELL      ROOM", r"shop.tim, line 4: .* `ROOM` holds"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, old, new, message):
    with pytest.raises(mi.ModelError, match=message):
        mi.formats.read_smps(written(tmp_path, change=lambda text: text.replace(old, new)))
