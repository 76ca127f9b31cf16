"""What released versions stored still opens. data/format1 was written by commit a917b80."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import nbminimax as nm
from nbminimax._ui.cli import main

FOLDER = Path(__file__).parent / "data" / "format1"
STORED = pickle.loads((FOLDER / "stored.pickle").read_bytes())


@pytest.mark.parametrize("name", STORED["problems"])
def test_stored_problems_solve_and_stored_results_serve(name):
    p, earlier = STORED["problems"][name], STORED["results"][name]
    posed = {"objective": p.objective, "bounds": p.bounds, "constraints": p.constraints}
    assert earlier.status is nm.Status.CONVERGED and repr(earlier).startswith("CONVERGED")
    np.testing.assert_allclose(p.elements.values(earlier.x), earlier.element_values, atol=1e-15)
    assert nm.verify(p.elements, earlier, **posed)
    for start in (None, earlier):
        result = nm.minimize(p.elements, p.x0, warm_start=start, **posed)
        assert result.success and result.fun == pytest.approx(earlier.fun, rel=1e-7)
        assert earlier.keys() <= result.keys()


def test_stored_failures_and_checks():
    assert STORED["failed"].status is nm.Status.ERROR and isinstance(STORED["failed"].error, ValueError)
    assert STORED["verdict"].ok and STORED["check"].ok


def test_json_keeps_its_fields(capfd):
    earlier = json.loads((FOLDER / "solve.json").read_text())
    assert main(["solve", "test14:4", "-n", "6", "--json"]) == 0
    now = json.loads(capfd.readouterr().out)
    assert {name: type(value) for name, value in earlier.items()}.items() <= {
        n: type(v) for n, v in now.items()
    }.items()
    assert now["fun"] == pytest.approx(earlier["fun"], rel=1e-7)
