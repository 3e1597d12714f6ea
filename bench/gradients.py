"""`hssop.jax`: a value with its gradient in every argument, under `jit` and in float64."""

import numpy as np

from bench import peers
from bench.harness import error, noise, power
from bench.rough import measured
from hssop import kernels


def _contestants():
    """Return each function beside its dense form, and what compiles one into a timed call."""
    import jax  # its threads would disturb the other parts
    import jax.numpy as jnp

    import hssop.jax

    jax.config.update("jax_enable_x64", True)

    def matrix(c):  # JAX's own toeplitz is a convolution, whose gradient takes far longer
        return c[abs(jnp.arange(len(c))[:, None] - jnp.arange(len(c)))]

    def dense_likelihood(c, y):
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), matrix(c))

    functions = {
        "`log_likelihood`": (hssop.jax.log_likelihood, dense_likelihood),
        "`solve_toeplitz`": (
            lambda c, y: y @ hssop.jax.solve_toeplitz(c, y),
            lambda c, y: y @ jnp.linalg.solve(matrix(c), y),
        ),
        "`slogdet_toeplitz`": (
            lambda c, y: hssop.jax.slogdet_toeplitz(c)[1],
            lambda c, y: jnp.linalg.slogdet(matrix(c))[1],
        ),
    }

    def call(function, c, gradient=True):
        compiled = jax.jit(jax.value_and_grad(function, (0, 1)) if gradient else function)
        arguments = jnp.asarray(c), jnp.asarray(noise(len(c)))
        jax.block_until_ready(compiled(*arguments))
        return lambda: jax.block_until_ready(compiled(*arguments))

    return functions, call


def gradients(report):
    functions, call = _contestants()
    report.table("Values with gradients in JAX")
    n = report.size(2**16)
    low_rank = kernels.matern(1.5, n / 100) + peers.NUGGET * kernels.white()
    columns = {"fgn": peers.column(peers.FGN, n), "low rank": peers.column(low_rank, n)}
    for name, (ours, _) in functions.items():
        for family, c in (columns | {"measured": measured(n)}).items():
            times, ((_, (slope, _)), _) = report.race(call(ours, c), call(ours, c, False))
            up, down = (call(ours, c * (1 + step), False)() for step in (1e-4, -1e-4))
            errors = [error(np.asarray(slope) @ c, float(up - down) / 2e-4, 1e-4)]
            work = f"{name}, {family}, n = {power(n)}"
            report.compare(work, times[0], "the value", times[1], within=2.5, errors=errors)
    beside_dense(report, functions)


def beside_dense(report, names):
    functions, call = _contestants()
    c = peers.column(peers.FGN, 256 if report.quick else 4096)
    for name in names:
        times, results = report.race(*(call(function, c) for function in functions[name]))
        errors = [error(*(np.concatenate(slopes) for _, slopes in results))]
        work = f"{name}, fgn, n = {power(len(c))}"
        report.compare(work, times[0], "dense JAX", times[1], faster=100, errors=errors)


def with_gaps(report):
    import jax
    import jax.numpy as jnp

    import hssop.jax

    jax.config.update("jax_enable_x64", True)
    n = 512 if report.quick else 10_000
    observed = np.random.default_rng(0).random(n) > 0.1
    seen = np.flatnonzero(observed)

    def ours(c, y, variance):
        return hssop.jax.log_likelihood(c, y, noise=variance, observed=observed)

    def dense(c, y, variance, seen):
        """Its gradient is written out, which is far quicker than JAX's through Cholesky."""
        lags = abs(seen[:, None] - seen)
        factor = jax.scipy.linalg.cho_factor(c[lags] + variance * jnp.eye(len(seen)))
        inverse = jax.scipy.linalg.cho_solve(factor, jnp.eye(len(seen)))
        weights = inverse @ y[seen]
        in_c = jnp.zeros(n).at[lags].add((jnp.outer(weights, weights) - inverse) / 2)
        value = -y[seen] @ weights / 2 - jnp.log(factor[0].diagonal() * (2 * np.pi) ** 0.5).sum()
        return value, (in_c, jnp.zeros(n).at[seen].set(-weights), in_c[0])

    def call(function, *arguments):
        compiled = jax.jit(function).lower(*arguments).compile()
        return lambda: jax.block_until_ready(compiled(*arguments))

    report.table("A likelihood with 10% scattered gaps, and its gradient, in JAX")
    columns = {"fgn": peers.FGN, "low rank": peers.low_rank(n)}
    columns = {name: peers.column(kernel, n) for name, kernel in columns.items()}
    for family, c in (columns | {"measured": measured(n)}).items():
        arguments = jnp.asarray(c), jnp.asarray(noise(n)), 0.1
        both, value = call(jax.value_and_grad(ours, (0, 1, 2)), *arguments), call(ours, *arguments)
        times, (found, alone, expected) = report.race(both, value, call(dense, *arguments, seen))
        work, slopes = f"{family}, n = {power(n)}", (np.hstack(r[1]) for r in (found, expected))
        errors = [error(alone, expected[0])]
        report.compare(work, times[0], "the value", times[1], within=8, errors=errors)
        report.compare(work, times[0], "dense JAX", times[2], faster=100, errors=[error(*slopes)])
