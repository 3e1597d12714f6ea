"""What `hssop.jax` calls back: NumPy functions on batches, in which a failure gives NaN.

They raise only for a fault in hssop itself, and warn only if a column is approximated. Each takes
arrays whose leading axes broadcast, and returns float64 arrays.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step, Task
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.transform import FourierTransform
from hssop._gp import likelihood
from hssop._gp.gradient import find_gradient
from hssop._gp.model import Model
from hssop._hss.build.options import TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._one_shot.broadcast import BroadcastSystems
from hssop._one_shot.solve import solve_systems
from hssop._runtime.arrays import Array
from hssop._runtime.checks import first_not_finite
from hssop._runtime.errors import CompressionError, NormOverflowError, log
from hssop._runtime.threads import in_background
from hssop._solvers.factorization import Factorization
from hssop._solvers.factorize import factorize
from hssop._solvers.representation import low_rank_trees
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._solvers.trace import logdet_gradient
from hssop._solvers.triangular import TriangularFactorization
from hssop._structures.modification import Modification


@contextlib.contextmanager
def _leaving_nan() -> Iterator[None]:
    """Swallow a failure on the values, which is routine for a sampler, and a problem too large."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (MemoryError, CompressionError) as error:
        log.error("hssop.jax gives NaN: %r", error)
    except (LinAlgError, NormOverflowError) as error:
        log.debug("hssop.jax gives NaN: %s", error)


def _entries(*given: Array) -> ToeplitzEntries:
    """Return the entries for a column, or a column and a row, whose first entry is ignored."""
    if any(first_not_finite(values[i:]) is not None for i, values in enumerate(given)):
        raise LinAlgError("the matrix is not finite")
    return ToeplitzEntries(given if len(given) == 2 else given[0], None, None)


def solve(c: Array, r: Array, b: Array, gradient: bool = False) -> tuple[Array]:
    """Solve a batch. With ``gradient``, the factorizations are kept for `solve_back`."""
    batch = np.broadcast_shapes(c.shape[:-1], r.shape[:-1], b.shape[:-2])
    with _leaving_nan():
        systems = BroadcastSystems((c, r), b, "b", check_finite=False)
        return (systems.restore(solve_systems(systems, raises=False, warns=False, again=gradient)),)
    return (np.full(batch + b.shape[-2:], np.nan),)


def solve_back(c: Array, r: Array, x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the gradient of ``sum(weights * x)`` in ``c``, ``r`` and ``b``, for the solution
    ``x``.
    """
    n, fft = c.shape[-1], FourierTransform.linear(c.shape[-1])
    counts = weights.any(axis=-2, keepdims=True)  # a failure that is masked out leaves no NaN
    with in_background(
        lambda: fft.forward(np.where(counts, x, 0).swapaxes(-1, -2)).conj()
    ) as spectra:
        # Reversing a matrix transposes it.
        in_b = np.where(counts, solve(c, r, weights[..., ::-1, :])[0][..., ::-1, :], 0)
        with np.errstate(all="ignore"):
            by_lag = fft.inverse(
                np.einsum("...kf,...kf->...f", fft.forward(-in_b.swapaxes(-1, -2)), spectra())
            )
    in_r = np.zeros_like(in_c := by_lag[..., :n])
    in_r[..., 1:] = by_lag[..., :-n:-1]
    return in_c, in_r, in_b


def slogdet(c: Array, r: Array, gradient: bool) -> tuple[Array, ...]:
    """Return the sign and the log-determinant, and with ``gradient`` the latter's in ``c`` and
    ``r``.
    """
    c, r = np.broadcast_arrays(c, r)
    (sign, logdet) = np.full((2, *c.shape[:-1], 1), np.nan)
    gradients = np.full((2, *c.shape), np.nan)
    for i in np.ndindex(c.shape[:-1]):
        with _leaving_nan():
            factorization = _factorization(_entries(c[i], r[i]))
            conditioning = factorization.conditioning
            triangle = isinstance(factorization, TriangularFactorization)
            if triangle or not (conditioning.ill_conditioned or conditioning.singular):
                found = factorization.determinant()
                sign[i], logdet[i] = found.sign.real, found.logdet
                if gradient:
                    gradients[0][i], gradients[1][i] = _gradient(factorization.matrix)
            elif (
                isinstance(factorization, ToeplitzFactorization) and factorization.exactly_singular
            ):
                sign[i], logdet[i] = 0, -np.inf
    return sign[..., 0], logdet[..., 0], *(gradients if gradient else ())


def _gradient(matrix: Matrix) -> tuple[Array, Array]:
    """Return the gradient in ``c`` and in ``r``, or raise if its formula has cancelled."""
    sums, n = logdet_gradient(matrix).checked("the determinant's gradient"), matrix.n
    return np.append(sums[0], sums[:-n:-1]), np.append(0, sums[1:n])


def _factorization(entries: ToeplitzEntries) -> Factorization[Matrix]:
    def attempt(step: Step) -> Factorization[Matrix]:
        if step is Algorithm.FFT:
            return factorize(ToeplitzMatrix.build(entries, TreeOptions()))
        for factorization in map(factorize, low_rank_trees(entries)):
            if not selector.needs_tighter_tree(entries.n, factorization.conditioning.forward_error):
                return factorization
        raise Declined("there is none that is accurate enough")

    return selector.temporary_matrix(Task.GRADIENT, entries.n).run(attempt)


def log_likelihood(
    c: Array, y: Array, noise: Array, observed: Array, gradient: bool
) -> tuple[Array, ...]:
    """Return the log-likelihood, and with ``gradient`` its gradients in ``c``, ``y`` and ``noise``.

    ``noise`` and the mask ``observed`` have a value for each point, or one for all.
    """
    n, shape = c.shape[-1], np.broadcast_shapes(c.shape, y.shape, noise.shape, observed.shape)
    shared = np.broadcast_shapes(*(each.shape[:-1] for each in (c, noise, observed)))
    shared = (1,) * (len(shape) - 1 - len(shared)) + shared
    c, noise, observed = (np.broadcast_to(a, (*shared, a.shape[-1])) for a in (c, noise, observed))
    y, lengths = np.broadcast_to(y, shape), (1, n, n, noise.shape[-1]) if gradient else (1,)
    results = [np.full((*shape[:-1], length), np.nan) for length in lengths]
    # A covariance that is broadcast is factored once, for all the series that it meets.
    axes: list[Any] = [[slice(None)] if own == 1 else range(own) for own in shared]
    for i in itertools.product(*axes):
        mask, series = np.broadcast_to(observed[i].ravel(), n), y[i].reshape(-1, n).T
        keep = None if observed[i].all() else np.flatnonzero(mask)
        with _leaving_nan():
            found = _densities(c[i].ravel(), series, noise[i].ravel(), keep, gradient)
            for result, rows in zip(results, found, strict=False):
                result[i] = rows.reshape(result[i].shape)
    return results[0][..., 0], *results[1:]


def _densities(c: Array, y: Array, noise: Array, keep: Array | None, gradient: bool) -> list[Array]:
    """Do that for one covariance and the columns of ``y``. Each result has a row for each."""
    gaps, by_point = Modification(keep), len(noise) > 1
    if keep is not None and not len(keep):
        return [np.zeros((y.shape[1], length)) for length in (1, len(c), len(c), len(noise))]
    y, noise = gaps.gather(y), gaps.gather(noise) if by_point else noise
    if not 0 <= noise.min() <= noise.max() < np.inf:
        raise LinAlgError("the noise is negative, or not finite")
    if (noise != noise[0]).any():
        model = Model(_entries(c), 0.0, Modification(keep, noise.copy()))
    else:
        model = Model(_entries(c), float(noise[0]), gaps)
    finite = np.asarray(np.isfinite(y).all(axis=0))
    y, gradients = np.where(finite, y, 0), []
    if gradient:
        solved, in_c, in_noise = find_gradient(model, y, by_point)
        in_noise = gaps.scatter(in_noise.T, len(c)).T if by_point else in_noise
        gradients = [in_c, gaps.scatter(-solved.weights, len(c)).T, in_noise]
        densities, conditioning = solved.log_densities(y), solved.conditioning
    else:
        densities, conditioning = likelihood.densities(model, y)
    if conditioning is not None and conditioning.ill_conditioned:
        raise LinAlgError("the covariance is ill-conditioned")
    results = [densities[:, None], *gradients]
    if finite.all():
        return results
    return [np.where(finite[:, None], each, np.nan) for each in results]
