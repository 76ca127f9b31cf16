"""Many starts and many problems, in threads and on a real local cluster."""

import numpy as np
import pytest
from distributed import Client

import nbminimax as nm


def test_many_starts_keep_their_order_and_survive_a_failure():
    wells = nm.Elements(lambda k, x: (x[0] ** 2 - 1) ** 2, 1)
    left, failed, right = nm.minimize_many(wells, [[-3], [np.nan], [2]], tol=1e-8)
    assert (left.x[0], right.x[0]) == pytest.approx((-1, 1), abs=1e-4)
    assert failed.status == nm.Status.ERROR and not failed.success and isinstance(failed.error, ValueError)
    assert "x0[0] is nan" in repr(failed)


def test_a_misspelt_setting_fails_at_once():
    with pytest.raises(TypeError, match="tolerance"):
        nm.minimize_many(np.sin, [[1]], tolerance=1)


def test_a_dask_cluster():
    module = nm.fortran.Module(nm.fortran.EXAMPLES / "decay.f90")
    module.load([0.0, 1, 2, 3], [5.0, 3, 2, 1])
    jobs = [
        nm.problems.load("test14", 4, 20),
        nm.fortran.Collection(nm.fortran.EXAMPLES / "test14.f", 14).load(4, 20),
        {"fun": lambda x: 1 / 0, "x0": [1]},
        {"fun": nm.Elements(lambda k, x, y: x[0] - y[k], 3, args=([1.0, 2, 9],)), "x0": [0], "objective": "max_abs"},
        {"fun": module.elements(4), "x0": [1, 1, 0], "objective": "max_abs"},
    ]
    local = nm.minimize_many(jobs)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        remote = nm.minimize_many(jobs, executor=client.get_executor())
        direct = nm.minimize_many([jobs[0], *jobs], executor=client)
    assert [result.fun for result in direct[1:]] == [result.fun for result in local] and direct[0] is not direct[1]
    assert [result.success for result in remote] == [True, True, False, True, True]
    assert [result.fun for result in remote] == [result.fun for result in local]
    assert remote[3].fun == pytest.approx(4) and "ZeroDivisionError" in remote[2].message
