"""`hssop.jax` against the same functions of a dense matrix, differentiated by JAX."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_close, sample_autocovariance
from plans import decisions
from processes import run

import hssop.jax as hj
from hssop import kernels, matmul_toeplitz
from hssop._dispatch.plan import Task
from hssop._gp import likelihood
from hssop._one_shot import factorization_cache


@pytest.fixture(autouse=True)
def x64(request):
    jax.config.update("jax_enable_x64", "float32" not in request.node.name)


def matrix(c_or_cr):
    c, r = c_or_cr if isinstance(c_or_cr, tuple) else (c_or_cr, c_or_cr)
    lags = jnp.arange(len(c))[:, None] - jnp.arange(len(c))
    return jnp.where(lags >= 0, c[abs(lags)], r[abs(lags)])


def dense_solve(c_or_cr, b):
    return jnp.linalg.solve(matrix(c_or_cr), b)


def dense_slogdet(c_or_cr):
    return jnp.linalg.slogdet(matrix(c_or_cr))


def dense_likelihood(c, y):
    return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), matrix(c))


def with_gradients(function):
    """Of a number that every entry of the result counts in, in every argument."""

    def scalar(arguments):
        return sum(jnp.sin(part).sum() for part in jax.tree.leaves(function(*arguments)))

    return lambda *arguments: (function(*arguments), jax.grad(scalar)(arguments))


def assert_same(found, expected, tolerance=1e-9):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_close(ours, np.asarray(theirs), tolerance * max(1, np.abs(theirs).max(initial=0)))


def columns(name, n, rng):
    lags = np.arange(n)
    return {
        "smooth": kernels.fgn(0.8)(lags),
        "measured": sample_autocovariance(n) / 10,
        "indefinite": np.append(0.0 if n > 1 else -2.0, rng.standard_normal(n - 1)),
        "nonsymmetric": ((1 + lags) ** -0.4, -((1 + lags) ** -0.9)),
        "random": tuple(rng.standard_normal((2, n))),
    }[name]


@pytest.mark.parametrize("n", [1, 6, 301])
@pytest.mark.parametrize("name", ["smooth", "measured", "indefinite", "nonsymmetric", "random"])
def test_values_and_gradients_match_dense(name, n, rng):
    c, b = (
        jax.tree.map(jnp.asarray, columns(name, n, rng)),
        jnp.asarray(rng.standard_normal((n, 2))),
    )
    cases = [(hj.solve_toeplitz, dense_solve, (c, b)), (hj.slogdet_toeplitz, dense_slogdet, (c,))]
    if name in ("smooth", "measured"):
        cases.append((hj.log_likelihood, dense_likelihood, (c, b[:, 0])))
        cases.append((hj.solve_toeplitz, dense_solve, (c, b[:, 0])))
    for ours, theirs, arguments in cases:
        expected = jax.jit(with_gradients(theirs))(*arguments)
        assert_same(jax.jit(with_gradients(ours))(*arguments), expected)


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (hj.log_likelihood, dense_likelihood),
        (hj.solve_toeplitz, dense_solve),
        (lambda c, r: hj.solve_toeplitz((c, r), c), lambda c, r: dense_solve((c, r), c)),
        (lambda c, r: hj.slogdet_toeplitz((c, r)), lambda c, r: dense_slogdet((c, r))),
    ],
)
def test_under_vmap_inside_and_outside_the_gradient(ours, theirs, axes, rng):
    c, y = np.array([0.2, 0.5, 0.9])[:, None] ** np.arange(9), rng.standard_normal((3, 9)) / 9
    arguments = [
        jnp.asarray(a if axis == 0 else a[0]) for a, axis in zip((c, y), axes, strict=True)
    ]

    def both(f):
        inside, outside = with_gradients(jax.vmap(f, axes)), jax.vmap(with_gradients(f), axes)
        return jax.jit(lambda *arguments: (inside(*arguments), outside(*arguments)))(*arguments)

    assert_same(both(ours), both(theirs))


def test_leading_axes_broadcast_and_jacobians_work(rng):
    c = jnp.array([0.2, 0.5])[:, None, None] ** jnp.arange(5)
    y = jnp.asarray(rng.standard_normal((3, 5)))
    dense = jnp.vectorize(dense_likelihood, signature="(n),(n)->()")
    assert_same(with_gradients(hj.log_likelihood)(c, y), jax.jit(with_gradients(dense))(c, y))
    dense = jnp.vectorize(dense_solve, signature="(n),(n,k)->(n,k)")
    assert_same(
        *(jax.jacrev(f, (0, 1))(c, y[..., None]) for f in (hj.solve_toeplitz, jax.jit(dense)))
    )
    assert hj.slogdet_toeplitz(c).logabsdet.shape == (2, 1)
    assert not jax.grad(lambda c: hj.solve_toeplitz(c, y.T[:, :0]).sum())(c).any()


@pytest.mark.slow
@pytest.mark.parametrize("n", [5000, 2**16])
@pytest.mark.parametrize("period", [1, 401], ids=["smooth", "rough"])
def test_long_autoregressions_match_their_closed_forms(n, period, rng):
    lags, y = jnp.arange(n), jnp.asarray(rng.standard_normal(n))

    def ours(phi, y):
        c = jnp.where(lags % period, 0, phi ** (lags // period).astype(float))
        return hj.log_likelihood(c, y), hj.slogdet_toeplitz(c)[1], y @ hj.solve_toeplitz(c, y)

    def closed(phi, y):
        square = jnp.sum(y[:period] ** 2) + jnp.sum((y[period:] - phi * y[:-period]) ** 2) / (
            1 - phi**2
        )
        logdet = (n - period) * jnp.log(1 - phi**2)
        return -(square + logdet + n * np.log(2 * np.pi)) / 2, logdet, square

    assert_same(
        *(
            jax.jit(lambda *a, f=f: (f(*a), jax.jacrev(f, (0, 1))(*a)))(0.9, y)
            for f in (ours, closed)
        )
    )


@pytest.mark.parametrize(("room", "factorizations"), [(2, 2), (1, 3), (0, 4)])
def test_a_solve_leaves_its_factors_to_its_own_gradient(room, factorizations, rng, monkeypatch):
    n = 6000
    monkeypatch.setattr(factorization_cache, "_CAPACITY", room * 16 * n)
    c, (b, weights) = sample_autocovariance(n), rng.standard_normal((2, n))
    other = c + np.eye(1, n, n // 2)[0] * c[0] / 1000
    with decisions() as made:
        passes = [jax.vjp(lambda b, r=r: hj.solve_toeplitz((c, r), b), b) for r in (c, other)]
        jax.block_until_ready([x for x, _ in passes])
        slopes = [np.asarray(back(weights)[0]) for _, back in passes]
    assert len(made.used(Task.SOLVE)) == factorizations
    for r, slope in zip((c, other), slopes, strict=True):
        assert_close(matmul_toeplitz((r, c), slope), weights, 1e-9)


@pytest.mark.parametrize("name", ["smooth", "measured"])
def test_float32_is_float64_rounded(name, rng):
    c, y = (jnp.asarray(a) for a in (columns(name, 400, rng), rng.standard_normal(400)))
    pairs = [(hj.log_likelihood, dense_likelihood), (hj.solve_toeplitz, dense_solve)]
    pairs.append((lambda c, y: hj.slogdet_toeplitz(c), lambda c, y: dense_slogdet(c)))

    def run(f, c, y):
        return jax.jit(jax.value_and_grad(lambda *a: jax.tree.leaves(f(*a))[-1].sum(), (0, 1)))(
            c, y
        )

    found = [run(ours, c, y) for ours, _ in pairs]
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype("float32")}
    jax.config.update("jax_enable_x64", True)
    assert_same(found, [run(theirs, c.astype(float), y.astype(float)) for _, theirs in pairs], 1e-6)


@pytest.mark.parametrize("n", [8, 700, 10_000])
def test_a_failure_gives_nan_for_its_own_matrix_alone(n, rng):
    lags, y = np.arange(n), jnp.ones(n)
    good, singular = 0.5**lags, kernels.gaussian(100)(lags)
    indefinite = (lags == 0) - 3 * np.cos(lags)  # with a positive determinant
    batch = jnp.array([good, indefinite, singular, np.where(lags == 2, np.nan, good), 0 * good])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(hj.log_likelihood), (0, None)))(batch, y)
    assert np.isnan(values[1:]).all()
    assert np.isnan(slopes[1:]).all()
    assert_same((values[0], slopes[0]), jax.value_and_grad(hj.log_likelihood)(good, y))

    x = hj.solve_toeplitz(batch, y)
    assert np.isfinite(x[:2]).all()
    assert np.isnan(x[2:]).all()
    sign, logdet = hj.slogdet_toeplitz(batch)
    assert_close(sign[:2], [1, 1], 0)
    assert not np.isfinite(logdet[2:]).any()


def test_an_exactly_singular_matrix_and_a_series_with_nan():
    assert tuple(hj.slogdet_toeplitz(jnp.ones(4))) == (0, -np.inf)
    y = jnp.array([[1, 2], [np.nan, 2]])
    values = hj.log_likelihood([2, 1], y)
    assert_same(values[0], dense_likelihood(jnp.array([2.0, 1]), y[0]))
    assert np.isnan(values[1])
    slope = jax.grad(lambda c: jnp.nansum(hj.log_likelihood(c, y)))(c := jnp.array([2.0, 1]))
    assert_same(slope, jax.grad(dense_likelihood)(c, y[0]))


def test_a_solve_that_is_masked_out_leaves_no_nan():
    columns = jnp.array([[2.0, 1], [1, 1]])
    slope = jax.grad(lambda s: jnp.nansum(hj.solve_toeplitz(s * columns, jnp.ones(2))))(1.0)
    assert_close(slope, -2 / 3, 1e-14)


def test_the_determinants_gradient_near_a_singular_matrix():
    n, c = 1000, jnp.ones(1000).at[0].add(1e-10)
    nugget = c[0] - 1
    expected = -2 * (n - np.arange(n)) / nugget / (nugget + n)
    slope = jax.grad(lambda c: hj.slogdet_toeplitz(c)[1])
    assert_close(slope(c)[1:10] / expected[1:10], np.ones(9), 0.01)
    # The formula for an indefinite matrix cancels sooner. It is right until it is refused.
    milder = -jnp.ones(n).at[0].add(1e-7)
    assert_close(slope(milder) @ milder, n, 1e-4 * n)
    assert np.isnan(slope(-jnp.ones(n).at[0].add(1e-11))).all()


def test_a_lack_of_memory_is_logged_and_not_raised(monkeypatch, caplog):
    def fail(*arguments):
        raise MemoryError("no room")

    monkeypatch.setattr(likelihood, "densities", fail)
    with caplog.at_level(logging.ERROR, "hssop"):
        assert np.isnan(hj.log_likelihood([2.0, 1], [1.0, 2]))
    assert [(each.levelno, type(each.args[0])) for each in caplog.records] == [
        (logging.ERROR, MemoryError)
    ]


@pytest.mark.parametrize("fault", [ValueError, IndexError])
def test_a_fault_of_our_own_is_not_taken_for_a_bad_matrix(monkeypatch, fault):
    def fail(*arguments):
        raise fault("a slip")

    monkeypatch.setattr(likelihood, "densities", fail)
    with pytest.raises(Exception, match="a slip"):
        np.asarray(hj.log_likelihood([2.0, 1], [1.0, 2]))


def test_a_norm_that_overflows_gives_nan():
    c = jnp.full(300, 1e308)
    assert np.isnan([hj.log_likelihood(c, c), hj.slogdet_toeplitz(c)[1]]).all()


def test_float32_by_default_and_float64_in_a_context(rng):
    c, y = 0.5 ** np.arange(20_000), rng.standard_normal(20_000)
    expected = (y[0] ** 2 + np.sum((y[1:] - y[:-1] / 2) ** 2) / 0.75) / 2 - len(y) / 2
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        slope = np.asarray(jax.jit(jax.grad(lambda s: hj.log_likelihood(s * c, y)))(1.0))
    assert slope.dtype == np.float64
    assert_close(slope, expected, 1e-7)


ON_FOUR_DEVICES = """
import jax, jax.experimental, jax.numpy as jnp, numpy as np, threading
import numpyro, numpyro.distributions, numpyro.infer
from jax.sharding import Mesh, PartitionSpec as P
import hssop, hssop.jax as hj
from hssop._runtime.threads import run_on_threads, thread_limit
if not (shard_map := getattr(jax, "shard_map", None)):
    from jax.experimental.shard_map import shard_map
jax.config.update("jax_enable_x64", True)
y, lengths = np.random.default_rng(0).standard_normal(30_000), np.arange(20.0, 24.0)

def column(length):
    return jnp.exp(-jnp.arange(len(y)) / length).at[0].add(0.1)

def f(length, y):
    c = column(length)
    return hj.log_likelihood(c, y) + hj.slogdet_toeplitz(c)[1] + y @ hj.solve_toeplitz(c, y)

slopes = jax.grad(f, (0, 1))
expected = jax.vmap(slopes, (0, None))(lengths, y)
for _ in range(5):
    found = jax.pmap(slopes, in_axes=(0, None))(lengths, y)
assert all(map(np.allclose, found, expected))

mesh = Mesh(np.array(jax.devices()), ("i",))
sharded = shard_map(jax.vmap(f, (0, None)), mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i"))
found = jax.jit(jax.grad(lambda *given: sharded(*given).sum(), (0, 1)))(lengths, y)
assert np.allclose(found[0], expected[0]) and np.allclose(found[1], expected[1].sum(axis=0))

def model():
    length = numpyro.sample("length", numpyro.distributions.LogNormal())
    numpyro.factor("y", hj.log_likelihood(column(length), y))

nuts = numpyro.infer.NUTS(model, max_tree_depth=2)
chains = numpyro.infer.MCMC(nuts, num_warmup=2, num_samples=2, num_chains=4, progress_bar=False)
chains.run(jax.random.key(0))
assert np.isfinite(chains.get_samples()["length"]).sum() == 8

# The first of our threads were started in the callbacks, where subnormal numbers are flushed.
together, doubled = threading.Barrier(thread_limit()), []
def double(tiny=5e-324):
    together.wait()
    doubled.append(2 * tiny)
run_on_threads(double, thread_limit())
print(set(doubled))
"""


@pytest.mark.slow
def test_pmap_shard_map_and_parallel_chains():
    devices = "--xla_force_host_platform_device_count=4"
    assert run(ON_FOUR_DEVICES, XLA_FLAGS=devices) == "{1e-323}\n"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: hj.solve_toeplitz([2, 1], [1, 2, 3]), ValueError, "c has 2 entries, but b has 3"),
        (lambda: hj.slogdet_toeplitz(([2, 1], [1])), ValueError, "but r has 1"),
        (lambda: hj.log_likelihood([2, 1], [1]), ValueError, "but y has 1"),
        (lambda: hj.log_likelihood([], []), ValueError, "at least one entry"),
        (lambda: hj.slogdet_toeplitz(2.0), ValueError, "at least one dimension"),
        (lambda: hj.slogdet_toeplitz((2, 1)), ValueError, "must be a pair"),
        (lambda: hj.slogdet_toeplitz([2, 1j]), TypeError, "c must be real"),
        (lambda: hj.log_likelihood(kernels.white(), [1]), TypeError, "c must be an array"),
        (lambda: hj.solve_toeplitz([1], np.ma.masked_all(1)), ValueError, "b has masked"),
        (lambda: hj.log_likelihood([2, 1], [1, 1], noise=[1] * 3), ValueError, "noise has 3"),
        (lambda: hj.log_likelihood([2, 1], [1, 1], noise=1j), TypeError, "noise must be real"),
        (lambda: hj.log_likelihood([2, 1], [1, 1], observed=[True]), ValueError, "observed has 1"),
        (lambda: hj.log_likelihood([2, 1], [1, 1], observed=[0, 1]), TypeError, "boolean mask"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_determinant_of_a_triangle():
    columns = np.pad([[2, -2.4], [0, 1]], ((0, 0), (0, 298)))
    sign, logdet = hj.slogdet_toeplitz((columns, 0 * columns))
    assert sign.tolist() == [1, 0]
    assert logdet.tolist() == pytest.approx([300 * np.log(2), -np.inf], rel=1e-6)
