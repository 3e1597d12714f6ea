"""Dask arrays, on the threaded scheduler and on a cluster of two processes."""

import time

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from dask.callbacks import Callback
from distributed import Client, LocalCluster, SchedulerPlugin
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_close, norm
from processes import run
from strategies import derived_cases, expressions, indices, right_hand_sides, tree

from hssop import ToeplitzHSSOperator, kernels
from hssop._interop import dask_product

N = 300_001


def chunkings(n):
    cuts = st.lists(st.integers(0, n), max_size=5)
    return cuts.map(lambda cuts: tuple(np.diff([0, *sorted(cuts), n]).tolist()))


@given(st.data())
def test_any_chunks_match_dense(method, data):
    A, M, size = data.draw(derived_cases(method))
    x, rows = data.draw(right_hand_sides(len(M))), data.draw(indices(len(M)))
    lazy = da.from_array(x, tuple(data.draw(chunkings(length)) for length in x.shape))
    y, tolerance = A @ lazy, 1e-12 * size * norm(x)
    # At order 1 the row is never read, so a complex one does not make the operator complex.
    dtype = (M @ x).dtype if len(M) > 1 else np.result_type(A.dtype, x)
    assert (y.chunks, y.dtype) == (lazy.chunks, dtype)
    with dask.config.set(scheduler="synchronous"):
        assert_close(y.compute(), M @ x, tolerance)
        assert_close((lazy.T @ A).compute(), x.T @ M, tolerance)
        part = A.partial_matvec(da.from_array(x, 50), rows)
        assert_close(part.compute(), (M @ x)[rows], tolerance)


@pytest.fixture(scope="module")
def T():
    return tree(kernels.grunwald(1.5), N, t0=-2)


def test_nothing_is_computed_or_gathered(T):
    def never():
        raise AssertionError("computed")

    x = da.from_delayed(dask.delayed(never)(), T.shape[:1], float)
    lazy = T @ x, T.solve(x), T.inverse() @ x, T.matvec(x), T.rmatvec(x), T.partial_matvec(x, [1])
    assert all(
        isinstance(y, da.Array) for y in (*lazy, T.matmat(x[:, None]), x @ T, T.lazy_matvec(x))
    )
    for call in T.add_diagonal, T.restrict, ToeplitzHSSOperator:
        with pytest.raises(TypeError, match="Dask"):
            call(x)


def test_products_and_solves_chain(T):
    x = da.arange(T.shape[0], chunks=70_001, dtype=float) % 7
    assert abs(T.solve(T @ x) - x).max().compute() < 1e-12


@settings(max_examples=settings().max_examples // 2)
@given(st.data())
def test_expressions_stay_lazy_and_match_dense(method, data):
    A, M, size = data.draw(expressions(method))
    values = data.draw(right_hand_sides(len(M)))
    x = da.from_array(values, (data.draw(chunkings(len(M))), 20)[: values.ndim])
    shifted = A.add_diagonal(shift := 2 * size or 1)
    with Callback(start=lambda graph: pytest.fail("it was computed")):
        y, z = A @ x, shifted.solve(x)
    assert (
        (y.chunks, y.dtype) == (z.chunks, z.dtype) == (x.chunks, np.result_type(A.dtype, x.dtype))
    )
    y, z = dask.compute(y, z, scheduler="synchronous")
    assert_close(y, M @ values, 1e-11 * size * norm(values))
    assert_close(M @ z + shift * z, values, 1e-10 * norm(values))


def test_a_sum_holds_only_a_few_chunks_at_a_time(T):
    D = scipy.sparse.diags_array(d := np.linspace(1, 2, N))
    x, held = long_vector()[:N], []

    def count(key, result, graph, state, worker):
        made = (a for a in state["cache"].values() if isinstance(a, np.ndarray))
        held.append(sum(a.size for a in made if a.base is None or a.base.size < N))

    with Callback(posttask=count):
        total = abs((T @ T + D @ T.inverse() + D) @ x).sum().compute(scheduler="synchronous")
    assert max(held) < N / 5
    x = x.compute()
    assert_close(total / np.abs(T @ (T @ x) + d * (T.solve(x) + x)).sum(), 1, 1e-12)


def test_a_weighted_solve_finds_a_nan_in_its_own_row(T):
    b = da.where(da.arange(N, chunks=30_001) == 54_321, np.nan, 1.0)
    with pytest.raises(ValueError, match="b must be finite, but is nan at index 54321"):
        (scipy.sparse.diags_array(np.linspace(1, 2, N)) @ T).solve(b).compute()


def test_bad_vectors(T):
    n = T.shape[0]
    x = da.arange(n, chunks=100_000, dtype=float)
    with pytest.raises(ValueError, match="shape"):
        T @ x[1:]
    with pytest.raises(ValueError, match="unknown chunk sizes"):
        T @ x[x >= 0]
    with pytest.raises(ValueError, match="index 123456"):
        T.solve(da.where(x == 123_456, np.nan, x)).compute()
    with pytest.raises(ValueError, match="changed between"):
        (T @ x.map_blocks(lambda block: block + time.perf_counter())).compute()


@pytest.mark.parametrize("row", [0, 54_321, 99_999])
def test_one_changed_entry_is_noticed_beside_a_larger_column(T, row):
    def spoil(block):
        block = block * [1e20, 1]
        block[row % len(block), 1] += time.perf_counter()
        return block

    x = da.ones((N, 2), chunks=(100_001, 2)).map_blocks(spoil, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match="changed between"):
        (T @ x).compute()


SHARED = np.random.default_rng(5)
DRAWS = {
    "argument": lambda rng: dask.delayed(lambda own: own.random(N))(rng),
    "data": lambda rng: dask.delayed(rng).random(N),
    "method": lambda rng: dask.delayed(rng.random)(N),
    "closure": lambda rng: dask.delayed(lambda: rng.random(N))(),
    "global": lambda rng: dask.delayed(lambda: SHARED.random(N))(),
    "choice": lambda rng: (
        da.random.default_rng(0)
        .choice(2, N, p=[0.999, 0.001], chunks=N)
        .astype(float)
        .to_delayed()[0]
    ),
}


@pytest.mark.parametrize("draw", DRAWS)
def test_a_task_with_a_random_generator_runs_once(T, draw, rng):
    x = da.from_delayed(DRAWS[draw](rng), (N,), float).rechunk(70_000)
    values, y = dask.compute(x, T @ x)
    assert_close(y, T @ values, 1e-12)


def test_aligned_chunks_exchange_one_nodes_numbers():
    T = tree(kernels.fgn(0.8), 2**18)
    height, chunks = dask_product._cut_tree(T._matrix.multiplier, (2**15,) * 8)
    message = dask_product._up(height, chunks[3], "x", False, T._matrix.multiplier, np.ones(2**15))
    assert (message.nodes.size, message.fringe.size) == (T.ranks[height - 1], 0)


SOURCES = {
    "plain": lambda x: x[:N],
    "sliced": lambda x: x[77 : N + 77],
    "rechunked": lambda x: x.rechunk(6001)[:N],
    "delayed": lambda x: da.concatenate(
        [
            da.from_delayed(dask.delayed(np.copy)(block), (size,), float)
            for block, size in zip(x.to_delayed(), x.chunks[0], strict=True)
        ]
    )[:N],
    "solved": lambda x: tree(kernels.fgn(0.8), N).solve(x[:N]),
}


def long_vector():
    return da.arange(N + 100, chunks=4001, dtype=float) % 7


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize("source", SOURCES)
def test_only_a_few_chunks_are_held_at_a_time(T, source, scheduler):
    x, held = SOURCES[source](long_vector()), []

    def count(key, result, graph, state, worker):
        held.append(sum(a.size for a in state["cache"].values() if isinstance(a, np.ndarray)))

    with Callback(posttask=count):
        total = abs(T @ x).sum().compute(scheduler=scheduler, num_workers=2)
    assert max(held) < N / 5
    assert_close(total / np.abs(T @ x.compute()).sum(), 1, 1e-12)


def test_each_product_in_a_chain_makes_the_chunks_once_more(T):
    made = []

    def make(block):
        made.append(block[0])
        return block

    x = da.arange(N, chunks=30_001, dtype=float).map_blocks(make, meta=np.empty(0))
    (T @ T.solve(T @ x)).sum().compute(scheduler="synchronous")
    assert sorted(made) == sorted([*range(0, N, 30_001)] * 4)


def test_both_passes_keep_the_inputs_annotations(T):
    with dask.annotate(retries=3):
        x = da.ones(N, chunks=100_000)
    layers = (T @ x).dask.layers.values()
    assert sum(len(layer) for layer in layers if layer.annotations == {"retries": 3}) == 2 * 4


def test_an_annotation_that_reads_the_key_gets_the_original_key(T):
    with dask.annotate(priority=lambda key: 10 * key[1] + key[2]):
        x = da.ones((N, 2), chunks=(200_000, 1))
    layers = (T @ x + (T @ T + T) @ x).dask.layers.values()
    copies = [layer for layer in layers if layer.annotations]
    assert len(copies) > 1
    for layer in copies:
        assert sorted(map(layer.annotations["priority"], layer)) == [0, 1, 10, 11]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(da, "array_expr_enabled"), reason="needs Dask's array-expr mode")
def test_array_expr_mode_is_refused():
    code = "import dask.array as da, hssop\ntry: hssop.ToeplitzHSSOperator([2, 1]) @ da.ones(2)\n"
    code += "except NotImplementedError as error: print(error)"
    assert "query-planning to False" in run(code, DASK_ARRAY__QUERY_PLANNING="True")


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


class CloseAWorker(SchedulerPlugin):
    """Removes the first worker to gather messages of the first pass, and those with it."""

    def __init__(self, scheduler):
        self.scheduler, self.victim = scheduler, None

    def transition(self, key, start, finish, *args, **details):
        if self.victim is None and finish == "memory" and "hssop-gather" in str(key):
            self.victim = details["worker"]
            remove = self.scheduler.remove_worker
            self.scheduler.loop.add_callback(remove, self.victim, stimulus_id="test")


@pytest.mark.slow
def test_a_cluster_matches_memory_even_when_a_worker_is_closed(T, client):
    x = da.random.default_rng(0).standard_normal((T.shape[0], 2), chunks=(23_456, 1))
    values = x.compute()
    assert_close((T @ x).compute(), T @ values, 1e-12)
    assert_close(T.solve(x.persist()).compute(), T.solve(values), 1e-12)
    assert_close((T @ x.rechunk((50_000, 2), method="p2p")).compute(), T @ values, 1e-12)
    for source in SOURCES.values():
        vector = source(long_vector())
        assert_close((T @ vector).compute(), T @ vector.compute(), 1e-11)

    scheduler = client.cluster.scheduler
    scheduler.add_plugin(closer := CloseAWorker(scheduler))
    assert_close(client.compute(T.inverse() @ x).result(timeout=300), T.solve(values), 1e-12)
    assert closer.victim is not None
    assert closer.victim not in client.scheduler_info()["workers"]
