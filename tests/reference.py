"""Checking a loaded problem against the reference numbers in data/."""

import json
from pathlib import Path

import numpy as np

RECORDS = {
    name: json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text()) for name in ("test14", "test15")
}
PROBLEMS = [(name, number) for name in RECORDS for number in range(1, 23)]


def close(actual, expected, tolerance=1e-12):
    assert np.shape(actual) == np.shape(expected)
    assert np.max(np.abs(actual - np.asarray(expected)) / np.maximum(1, np.abs(expected))) <= tolerance


def check_problem(load, name, number):
    records = [record for record in RECORDS[name] if record["problem"] == number]
    assert len(records) == 3
    for record in records:
        problem = load(number, record["n_requested"])
        elements, x0 = problem.elements, problem.x0
        probe = x0 + 0.1 * np.sin(1 + 2 * np.arange(x0.size))
        jacobian = elements.jacobian(probe)
        assert (x0.size, elements.count, jacobian.nnz) == (record["n"], record["m"], record["nnz"])
        assert problem.max_step == record["xmax"]
        if "x0" in record:
            assert (jacobian.indptr.tolist(), jacobian.indices.tolist()) == (record["indptr"], record["indices"])
            close(x0, record["x0"])
            close(elements.values(x0), record["f_x0"])
            close(elements.values(probe), record["f_probe"])
            close(jacobian.data, record["grad_probe"])
            continue
        close(x0.sum(), record["sum_x0"])
        close(np.abs(jacobian.data).sum(), record["sum_abs_grad_probe"])
        for label, f in (("x0", elements.values(x0)), ("probe", elements.values(probe))):
            close(
                [f.max(), abs(f).max(), abs(f).sum()],
                [record[f"{kind}_f_{label}"] for kind in ("max", "max_abs", "sum_abs")],
            )
