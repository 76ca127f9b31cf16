"""Records and arrays that compiled code lays out, calls into kernels, and kernels that are compiled late."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import numpy as np
import pytest

import nbminimax as nm
from nbminimax._native import Ints, Memory, Reals, Record, builder, cache, ints, kernel, reals, record, seldom


@pytest.fixture(autouse=True, scope="module")
def own_cache(tmp_path_factory):
    """The key of the cache does not cover this file."""
    folder, path = tmp_path_factory.mktemp("kernels"), cache._path
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "_path", lambda n, end: folder / f"{n}.{end}" if __name__ in n else path(n, end))
        yield


@record
class Leaf(Record):
    first: Annotated[Reals, "by_item"]
    second: Annotated[Reals, "by_item"]


@record
class Stem(Record):
    leaf: Leaf
    numbers: Ints
    squares: Reals
    scale: float


@builder
def new_stem(memory: Memory, size: int, scale: float) -> Stem:
    stem = Stem(memory, leaf=Leaf(memory, by_item=size), numbers=ints(memory, size), scale=scale)
    stem.squares = reals(memory, size)
    for i in range(size):
        stem.numbers[i], stem.squares[i], stem.leaf.second[i] = i, scale * i * i, -1.0
    return stem


@kernel
def weighted(stem: Stem, weights: Reals, counts: Ints, negate: bool) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * counts[i] * stem.squares[i]
    return -total if negate else total


def check(stem, size):
    assert stem.scale == 0.5 and stem.numbers.tolist() == [*range(size)]
    assert stem.squares.tolist() == [0.5 * i * i for i in range(size)]
    assert stem.leaf.first.tolist() == [0] * size and stem.leaf.second.tolist() == [-1] * size


@pytest.mark.parametrize("size", [0, 1, 9, 400, 500, 1599, 5000])  # the first block holds all, some, and none of it
def test_what_a_builder_makes_outlives_its_records(size):
    np.full(1600, -1, np.int64)  # leaves dirt where the block will be
    stem = new_stem(Memory.of_about(0), size, 0.5)
    check(stem, size)
    squares = stem.squares
    del stem
    new_stem(Memory.of_about(0), size, 7.0)
    assert squares.tolist() == [0.5 * i * i for i in range(size)]


def test_threads_outgrow_their_blocks_at_once():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda size: check(new_stem(Memory.of_about(0), size, 0.5), size), range(1500, 1900)))


def test_arguments_of_the_wrong_kind_are_refused():
    stem, weights, counts = new_stem(Memory.of_about(0), 3, 1), np.ones(3), np.array([5, 5, 2], np.int32)
    weights.flags.writeable = False
    assert (weighted(stem, weights, counts, False), weighted(stem, weights, counts, np.True_)) == (13, -13)
    for wrong in [
        (stem.leaf, weights, counts, False),
        (stem, np.ones(6)[::2], counts, False),
        (stem, np.ones((1, 3)), counts, False),
        (stem, np.ones(3, np.int64), counts, False),
        (stem, np.ones(3, ">f8"), counts, False),
        (stem, [1.0, 1.0, 1.0], counts, False),
        (stem, weights, np.ones(3, np.float32), False),
        (stem, weights, np.ones(3, np.int64), False),
        (stem, weights, counts),
    ]:
        with pytest.raises(TypeError, match="weighted takes"):
            weighted(*wrong)
    with pytest.raises(TypeError, match="new_stem takes"):
        new_stem(Memory.of_about(0), 2.5, 1.0)


@kernel
def rebinding(stem: Stem) -> None:
    stem.squares = stem.leaf.first


def test_only_a_builder_binds_a_field():
    with pytest.raises(Exception, match="only a builder may bind squares"):
        rebinding(Stem())


@seldom
def cube(x: float) -> float:
    return x * x * x


@kernel
def cube_if_negative(x: float) -> float:
    return cube(x) if x < 0 else x


def test_a_seldom_kernel_is_compiled_by_its_first_call():
    assert cube_if_negative(2.0) == 2 and cube.symbol not in cache._loaded
    assert cube_if_negative(-2.0) == -8 and cube.symbol in cache._loaded


def tall():
    A = np.vander(np.linspace(0, 1, 400), 13)  # a dense run, which needs double-double arithmetic
    return nm.Linear(A, abs(A[:, -2] - 0.3)), np.zeros(13), "max_abs"


def chain():
    p = nm.problems.load("test15", 5, 100)
    return p.elements, p.x0, "sum_abs"


@pytest.mark.parametrize("method", ["primal-dual", "P1-VM"])
@pytest.mark.parametrize("posed", [tall, chain])
def test_a_solvers_memory_goes_without_a_collection(posed, method):
    solver = nm.Solver(*posed(), method=method, max_iter=40)
    result, block = solver.solve(), weakref.ref(solver._idle[0].default_run.iterate.x.base)
    gc.collect()  # of whatever compiling has left
    gc.disable()
    try:
        assert solver.solve().x.tolist() == result.x.tolist() and block() is not None
        del solver
        assert block() is None
    finally:
        gc.enable()
