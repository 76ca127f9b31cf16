"""What released versions stored still opens. Commit a917b80 wrote data/format1, and ffb12f4 data/format2."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import nbminimax as nm
from nbminimax._ui.cli import main

FOLDERS = {number: Path(__file__).parent / "data" / f"format{number}" for number in (1, 2)}
STORED = {number: pickle.loads((folder / "stored.pickle").read_bytes()) for number, folder in FOLDERS.items()}


@pytest.mark.parametrize(
    ("number", "name"), [(number, name) for number in STORED for name in STORED[number]["problems"]]
)
def test_stored_problems_solve_and_stored_results_serve(number, name):
    p, earlier = STORED[number]["problems"][name], STORED[number]["results"][name]
    posed = {"objective": p.objective, "bounds": p.bounds, "constraints": p.constraints}
    assert earlier.status is nm.Status.CONVERGED and repr(earlier).startswith("CONVERGED")
    np.testing.assert_allclose(p.elements.values(earlier.x), earlier.element_values, atol=1e-15)
    assert nm.verify(p.elements, earlier, **posed)
    for start in (None, earlier):
        result = nm.minimize(p.elements, p.x0, warm_start=start, **posed)
        assert result.success and result.fun == pytest.approx(earlier.fun, rel=1e-7)
        assert earlier.keys() <= result.keys()


@pytest.mark.parametrize("name", STORED[2]["solvers"])
def test_stored_solvers_solve(name):
    solver, earlier = STORED[2]["solvers"][name], STORED[2]["results"][name]
    for each in solver, pickle.loads(pickle.dumps(solver)):
        result, batch = each.solve(), each.solve_batch([earlier.x + 0.01] * 2)
        assert result.success and batch.success.all()
        assert [result.fun, *batch.fun] == pytest.approx([earlier.fun] * 3, rel=1e-7)


def test_stored_solvers_take_new_data_and_stored_batches_speak():
    stored, (t, y) = STORED[2], STORED[2]["problems"]["elements"].elements._arguments()
    assert stored["callable solver"].solve(data=(np.array([7.0, 8]),)).x == pytest.approx([7, 8])
    batch, earlier = (
        stored["solvers"]["elements"].solve_batch(data=(t, np.array([y, 2 * y, np.nan * y]))),
        stored["batch"],
    )
    np.testing.assert_allclose(batch.x, earlier.x, rtol=1e-5)
    assert repr(batch) == repr(earlier) and earlier.success.tolist() == [True, True, False]
    assert "nan" in earlier.message(2) and earlier.message(0) == batch.message(0)


@pytest.mark.parametrize("stored", STORED.values())
def test_stored_failures_and_checks(stored):
    assert stored["failed"].status is nm.Status.ERROR and isinstance(stored["failed"].error, ValueError)
    assert stored["verdict"].ok and stored["check"].ok


@pytest.mark.parametrize("folder", FOLDERS.values())
def test_json_keeps_its_fields(capfd, folder):
    earlier = json.loads((folder / "solve.json").read_text())
    assert main(["solve", "test14:4", "-n", "6", "--json"]) == 0
    now = json.loads(capfd.readouterr().out)
    assert {name: type(value) for name, value in earlier.items()}.items() <= {
        n: type(v) for n, v in now.items()
    }.items()
    assert now["fun"] == pytest.approx(earlier["fun"], rel=1e-7)
