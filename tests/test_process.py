"""nbminimax as a guest in the user's process: threads, forks, caches, exceptions and other systems."""

import ast
import graphlib
import os
import pty
import subprocess
import sys
import textwrap
import time
import types
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before limits are set)
from threadpoolctl import threadpool_info, threadpool_limits

import nbminimax as nm
from nbminimax._native import cache, records, threads
from nbminimax._sparse import blas

MEDIAN = "nm.minimize(nm.Linear([1, 1, 1], [1, 2, 9]), [0], 'sum_abs')"


def run(folder, text, check=True, **environment):
    (folder / "script.py").write_text(textwrap.dedent(text))
    done = subprocess.run(
        [sys.executable, "-B", "script.py"], cwd=folder, env=os.environ | environment, capture_output=True, text=True,
        timeout=600,
    )  # fmt: skip
    assert done.returncode == 0 or not check, done.stderr
    return done


def blas_limits():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_blas_is_serial_from_any_thread_and_left_as_it_was_found():
    def inside():
        with threads.serial_blas():
            return set(blas_limits())

    rng = np.random.default_rng(0)
    fit = nm.Linear(rng.normal(size=(3000, 60)), rng.normal(size=3000))
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(2) as pool:
        assert [pool.submit(inside).result(), inside(), pool.submit(inside).result()] == [{1}] * 3
        alone = nm.minimize(fit, np.zeros(60), "sum_abs")
        assert all((each.x == alone.x).all() for each in nm.minimize_many(fit, np.zeros((4, 60)), "sum_abs"))
        assert set(blas_limits()) == {3}


params = types.ModuleType("params")
params.inner = types.ModuleType("params.inner")


def test_values_in_modules_are_read_again_for_each_solve():
    def pull(k, x):
        return (x[0] - params.target - params.inner.shift[0]) ** 2

    params.target, params.inner.shift = 1.0, np.zeros(1)
    elements = nm.Elements(pull, 1)
    assert nm.minimize(elements, [0.0]).x == pytest.approx([1])
    params.target = 5.0
    assert nm.minimize(nm.Elements(pull, 1), [0.0]).x == pytest.approx([5])
    params.inner.shift[0] = 2.0
    assert nm.minimize(elements, [0.0]).x == pytest.approx([7])


CACHED = """
    import sys
    import numpy as np
    import helpers
    import nbminimax as nm

    def error(k, x, t):
        return {body}

    result = nm.minimize(nm.Elements(error, 3, args=(np.array([1.0, 2, 9]),), cache=True), [0.0], "sum_abs")
    print(round(result.x[0], 6), "numba" in sys.modules, "nbminimax._elements.compiling.jit" in sys.modules)
"""


def test_cached_elements_load_without_numba_and_are_never_stale(tmp_path):
    def solved(body, helpers):
        (tmp_path / "helpers.py").write_text(helpers)
        return run(tmp_path, CACHED.format(body=body)).stdout.split()

    body, helpers = "x[0] - helpers.moved(t[k])", "SHIFT = 1\ndef moved(v): return v + SHIFT"
    assert solved(body, helpers) == ["3.0", "True", "True"]
    assert solved(body, helpers) == ["3.0", "False", "False"]
    assert solved(body, helpers.replace("1", "2"))[0] == "4.0"
    assert solved(body, helpers.replace("+", "-"))[0] == "1.0"
    assert solved("2 * " + body, helpers)[0] == "1.5"


def test_cached_elements_follow_what_the_user_teaches_numba(tmp_path):
    for shift in (1, 2):
        taught = f"import numba.extending, numpy\nnumba.extending.overload(numpy.fix)(lambda v: lambda v: v + {shift})"
        (tmp_path / "helpers.py").write_text(taught)
        assert float(run(tmp_path, CACHED.format(body="x[0] - np.fix(t[k])")).stdout.split()[0]) == 2 + shift


def test_cached_array_code_is_not_compiled_again(tmp_path):
    (tmp_path / "helpers.py").write_text("")
    first, second = (run(tmp_path, CACHED.format(body="np.sum(x - t[k : k + 1])")).stdout.split() for _ in range(2))
    assert (first[0], first[2], second[0], second[2]) == ("2.0", "True", "2.0", "False")


def test_a_function_whose_changes_cannot_be_noticed_is_not_cached():
    double = numba.cfunc("float64(float64)")(lambda v: 2 * v)
    with pytest.warns(UserWarning, match="despite cache=True"):
        assert nm.Elements(lambda k, x: x[0] - double(k), 2, cache=True).values([1]).tolist() == [1, -1]


def test_args_of_every_kind_reach_the_element():
    def read(k, x, flag, other, z, name, nothing, nested, table, marks):
        number, (vector, scalar) = nested
        return (
            flag,
            other,
            z.imag,
            len(name),
            nothing is None,
            number,
            vector[1],
            scalar[()],
            table[1, 2, 1],
            marks[1],
        )

    nested = (7, (np.array([0, 8]), np.array(9.5)))
    args = True, False, 1 + 2j, "three", None, nested, np.arange(12.0).reshape(2, 3, 2), np.array([False, True])
    assert nm.Elements(read, 1, args=args).values([0]).tolist() == [1, 0, 2, 5, 1, 7, 8, 9.5, 11, 1]


def test_cleaning_the_cache_removes_only_what_we_wrote(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NBMINIMAX_CACHE", "~/x")
    assert cache.root() == tmp_path / "x"
    ours, mixed = "a" * 24, "b" * 24
    files = [f"{ours}/nbminimax.k.o", f"{mixed}/nbminimax.k.o", f"{mixed}/thesis.o", "mine/nbminimax.k.o"]
    for path in (tmp_path / "x/core" / name for name in files):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        os.utime(path.parent, (0, time.time() - 99 * 86400))
    cache._folder.__wrapped__()
    assert [(tmp_path / "x/core" / name).exists() for name in files] == [False, False, True, True]
    assert not (tmp_path / "x/core" / ours).exists()


def formatted(k, x):
    if x[0] > 2:
        raise ValueError(f"element {k} is out of range", 3, k + 0.5)
    return (x[0] - 5) ** 2


def formatted_in_array_code(k, x):
    if x[0] > 2:
        raise ValueError(f"element {k} is out of range", 3, k + 0.5)
    return np.sum((x - 5) ** 2)


def look_up(v):
    return {"True": Fraction(0)}[str(v < 2)] * 1.0


def through_python(k, x):
    v = x[0]
    with numba.objmode(extra="float64"):
        extra = look_up(v)
    return (v - 5) ** 2 + extra


@pytest.mark.parametrize("function", [formatted, formatted_in_array_code])
def test_an_exception_keeps_its_computed_message(function):
    with pytest.raises(ValueError) as caught:
        nm.minimize(nm.Elements(function, 1), [0.0])
    assert caught.value.args == ("element 0 is out of range", 3, 0.5)


@pytest.mark.filterwarnings("ignore:.*ifferences are used")
def test_an_exception_from_objmode_arrives_as_it_is():
    elements = nm.Elements(through_python, 1)
    assert elements.values([1.0]) == 16
    with pytest.raises(KeyError, match="raised by element 0"):
        nm.minimize(elements, [0.0])


def test_a_fork_while_another_thread_compiles_leaves_the_child_able_to_solve(tmp_path):
    script = f"""
        import os, signal, threading, time
        import nbminimax as nm

        {MEDIAN}
        elements = nm.Elements(lambda k, x: x[0] ** 2, 1)
        worker = threading.Thread(target=nm.minimize, args=(elements, [1.0]))
        worker.start()
        time.sleep(0.3)
        assert worker.is_alive()
        if not (child := os.fork()):
            signal.alarm(120)
            os._exit(not nm.minimize(nm.Elements(lambda k, x: (x[0] - 1) ** 2, 1), [3.0]).success)
        assert os.waitpid(child, 0)[1] == 0
    """
    run(tmp_path, script)


def test_the_core_does_without_fork_and_a_handle_for_the_process(tmp_path):
    script = """
        import ctypes, os
        import numba, scipy.optimize, threadpoolctl, concurrent.futures.thread

        def library(name, *args, real=ctypes.CDLL, **keywords):
            if name is None:
                raise TypeError("a name is needed, as on Windows")
            return real(name, *args, **keywords)

        ctypes.CDLL = library
        del os.register_at_fork, os.fork, os.sched_getaffinity
        import nbminimax as nm

        elements = nm.Elements(lambda k, x: x[0] - k * k, 3, cache=True)
        assert abs(nm.minimize(elements, [5.0], "sum_abs").x[0] - 1) < 1e-6
    """
    run(tmp_path, script)


@pytest.mark.parametrize(
    ("change", "environment", "words"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "RuntimeError: nbminimax cannot run with NUMBA_DISABLE_JIT"),
        ("callconv.RETCODE_NONE = callconv.RETCODE_OK", {}, "calls compiled functions in a way"),
    ],
)
def test_a_numba_that_the_core_cannot_use_is_named(tmp_path, change, environment, words):
    script = f"from numba.core import callconv\n{change}\nimport nbminimax as nm\n{MEDIAN}"
    assert words in run(tmp_path, script, False, NBMINIMAX_CACHE=str(tmp_path), **environment).stderr


def test_another_layout_of_arrays_or_of_blas_is_named(monkeypatch):
    monkeypatch.setattr(records, "DATA", records.DATA - 8)
    with pytest.raises(RuntimeError, match="lays out its objects"):
        records.check_layout()
    monkeypatch.undo()
    monkeypatch.setattr(blas, "declaration", lambda capsule: b"void (int64_t *, double *, double *, int64_t *)")
    with pytest.raises(RuntimeError, match="32-bit"):
        blas.routine.__wrapped__("dgemv")


def test_masked_data_are_never_used():
    b = np.ma.masked_greater([1.0, 2, 900], 100)
    for pose in (
        lambda: nm.Linear(np.ones(3), b),
        lambda: nm.Linear(b, np.ones(3)),
        lambda: nm.Linear(np.ones(3), b * 1j),
        lambda: nm.Elements(lambda k, x, b: x[0] - b[k], 3, args=(b,)),
        lambda: nm.Solver(nm.Linear(np.ones(3), np.ones(3)), [0]).solve(data=b),
    ):
        with pytest.raises(ValueError, match=r"\[2\] is masked"):
            pose()
    assert nm.Linear(np.ones(2), b[:2]).values([0]).tolist() == [-1, -2]


@pytest.mark.parametrize(
    ("bounds", "upper", "warns"),
    [
        (([0, 1], [2, 4]), [2, 4], True),
        ([(0, 1), (2, 4)], [1, 4], True),
        (([0, 2], [2, 4]), [2, 4], False),
        (([0, 0], [5, 5]), [5, 5], False),
        ([(0, 5), (0, 5)], [5, 5], False),
        ([[0, 5], [1, 3]], [5, 3], False),
    ],
)
def test_bounds_on_two_variables_warn_only_if_two_readings_make_sense(bounds, upper, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert nm.minimize(nm.Linear(np.eye(2), 9), [1, 1], "sum_abs", bounds=bounds).x == pytest.approx(upper)
    assert ["two ways" in str(warning.message) for warning in caught] == [True] * warns


def test_brackets_in_a_name_are_not_markup_on_a_terminal():
    ours, terminal = pty.openpty()
    code = "from nbminimax._ui.progress import *; print_table('[/x]', ['[/x]'], list(tracked([['[/x]']], '[/x]')))"
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=terminal, text=True)
    os.close(ours), os.close(terminal)
    assert done.returncode == 0 and done.stdout.count("[/x]") == 3


ONE_KERNEL = """
    import sys
    import numpy as np
    from nbminimax._sparse.vectors import fill

    fill(found := np.zeros(1), 1.0)
    print(found[0], "numba" in sys.modules)
"""


def test_a_warm_cache_that_cannot_be_written_is_used(tmp_path):
    """Root may write anywhere, so it is told that it may not."""
    (tmp_path / "sources").mkdir()
    (tmp_path / "sources" / "one.f").write_text(
        "      SUBROUTINE FUN(N, K, X, F)\n      REAL*8 X, F\n      F = X\n      END\n"
    )
    script = """
    import os
    if os.environ.get("LOCKED"):
        os.access = lambda path, mode, real=os.access: real(path, mode) and mode != os.W_OK
        import subprocess; subprocess.run = None  # so nothing can be built
    import nbminimax as nm
    nm.fortran.elements("sources/one.f", 1)
    """
    said = [
        run(tmp_path, script + ONE_KERNEL, NBMINIMAX_CACHE=str(tmp_path / "cache"), LOCKED=locked).stdout.split()
        for locked in ("", "1")
    ]
    assert said == [["1.0", "True"], ["1.0", "False"]]


def test_the_cache_notices_a_change_inside_a_zip(tmp_path):
    package = Path(nm.__file__).parent
    for release in 1, 2:
        with zipfile.ZipFile(archive := tmp_path / f"release{release}.zip", "w") as files:
            for path in package.rglob("*.py"):
                own = f"\n@kernel\ndef fill(a: Reals, value: float) -> None:\n    a[0] = {release} * value\n"
                files.writestr(str(path.relative_to(package.parent)), path.read_text() + own * (path.stem == "vectors"))
        done = run(tmp_path, ONE_KERNEL, PYTHONPATH=str(archive), NBMINIMAX_CACHE=str(tmp_path))
        assert float(done.stdout.split()[0]) == release


@pytest.mark.skipif(threads.available() < 2, reason="one core gets no helper")
def test_the_helper_ends_when_its_parent_is_killed(tmp_path):
    """The helper inherits the script's output, which therefore ends only when the helper does."""
    script = """
        import os, signal, subprocess
        import nbminimax._solver.solver
        from nbminimax._native import linking

        subprocess.Popen = lambda *given, real=subprocess.Popen, **more: real(*given, **more | {"stdout": None})
        linking._start_helper()
        os.kill(os.getpid(), signal.SIGKILL)
    """
    assert run(tmp_path, script, False, NBMINIMAX_CACHE=str(tmp_path)).returncode == -9
    assert list(tmp_path.rglob("*helper*")) and not list(tmp_path.rglob("*.o"))


def test_no_two_modules_import_each_other():
    package, imports = Path(nm.__file__).parent, {}
    for path in [*(package / "_elements").rglob("*.py"), *(package / "_native").rglob("*.py")]:
        imports[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                imports[path] |= {each.with_suffix(".py") for each in (home, *(home / a.name for a in node.names))}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 50
