"""The command line, progress, plots, the manual's code and the worked examples."""

import doctest
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nbminimax as nm
from nbminimax._ui.cli import main

ROOT = Path(__file__).parents[1]


@pytest.fixture
def command(capfd):
    def command(*words):
        return main(list(map(str, words))), *capfd.readouterr()

    return command


def test_solve_prints_json_apart_from_progress(command, tmp_path):
    status, out, err = command("solve", "test14:4", "--json", "-vv", "--plot", tmp_path / "solve.png")
    result = json.loads(out)
    assert (status, result["status"], len(result["x"])) == (0, "CONVERGED", 200) and result["fun"] == pytest.approx(
        0.5402179715
    )
    assert len(re.findall(r"(?m)^ +\d+ +\d\.\d+e", err)) == result["nit"]
    assert plt.imread(tmp_path / "solve.png").std() > 0.05


def test_what_fortran_prints_stays_out_of_the_json(command, tmp_path):
    source = (nm.fortran.EXAMPLES / "test14.f").read_text().replace("      IERR = 2\n", "      PRINT *, 'HELLO'\n")
    (tmp_path / "noisy.f").write_text(source)
    status, out, err = command("solve", "test14:4", "--json", "--method", "P1-VM", "--fortran", tmp_path / "noisy.f")
    assert status == 0 and json.loads(out)["fun"] == pytest.approx(0.5402179715) and "HELLO" in err


def test_bench(command, tmp_path):
    status, out, _ = command("bench", "test15", "-n", 20, "--json", "--fortran", "--plot", tmp_path / "bench.png")
    assert status == 0 and [result["problem"] for result in json.loads(out)] == list(range(1, 23))
    status, out, _ = command("bench", "test14")
    assert status == 0 and "22 of 22 solved" in out and "Chained Wood" in out


def test_more_starts_find_a_lower_minimum(command):
    one, many = (json.loads(command("solve", "test15:2", "--json", "--starts", count)[1])["fun"] for count in (1, 16))
    assert many < 1e-6 < one


def test_exit_status_of_an_unfinished_solve(command):
    status, out, _ = command("solve", "test14:1", "--max-iter", 3)
    assert status == 1 and "ITERATION_LIMIT" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve test14", "COLLECTION:NUMBER"),
        ("solve test14:40", "1 to 22"),
        ("solve test14:1 -n 1", "at least 2"),
        ("solve test14:1 --objective l2", "unknown objective"),
        ("bench test99", "unknown collection"),
        ("bench test99 --fortran", "no routine TIUB99"),
        ("run absent.f", "no Fortran file"),
        ("tables --rows P9", "unknown row"),
        ("solve test14:1 --plot absent/plot.png", "folder does not exist"),
    ],
)
def test_bad_input(command, words, message):
    status, out, err = command(*words.split())
    assert status == 2 and not out and message in err


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "nbminimax", "--help"], capture_output=True, text=True, check=True
    )
    assert "solve" in done.stdout and "numpy" not in done.stderr


def test_tables(command, tmp_path):
    minimax, *sums = json.loads(command("tables", "--json", "--plot", tmp_path / "profile.png")[1])
    assert [len(table["rows"]) for table in (minimax, *sums)] == [10, 7, 7]
    assert all(row["measured"]["NF"] <= 2 and len(row["problems"]) == 22 for row in minimax["rows"])
    assert re.search(r"\| P1-VM \| \d+ \(1615\)", command("tables", "--markdown", "--rows", "P1-VM")[1])
    assert re.search(r"P1-VM & \d+ \(1615\)", command("tables", "--latex", "--rows", "P1-VM")[1])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress(capfd, monkeypatch, terminal):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1") if terminal else monkeypatch.delenv("FORCE_COLOR", raising=False)
    result = nm.minimize(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [5], verbose=1)
    out, err = capfd.readouterr()
    assert not out and "gap" in err and "CONVERGED after" in err and ("\x1b[" in err) == terminal
    assert len(repr(result).splitlines()) == 4


def test_the_plot_marks_the_active_elements():
    result = nm.minimize(nm.Linear(np.ones((4, 1)), [0, 1, 2, 4]), [0], "max_abs")
    np.testing.assert_allclose(nm.plot.elements(result).lines[1].get_xydata(), [[0, 2], [3, -2]])


@pytest.mark.parametrize(
    "page",
    [page for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if "```python" in page.read_text()],
    ids=lambda page: page.name,
)
def test_the_code_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.parametrize("documented", [nm.minimize, nm.Elements, nm.Solver, nm.Limit])
def test_the_examples_in_docstrings(documented):
    (examples,) = [
        test
        for test in doctest.DocTestFinder().find(documented, globs={name: getattr(nm, name) for name in nm.__all__})
        if test.examples
    ]
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.parametrize("script", sorted(ROOT.glob("scripts/examples/*.py")), ids=lambda script: script.stem)
def test_worked_examples(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "picture.png")])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert plt.imread(tmp_path / "picture.png").std() > 0.05
