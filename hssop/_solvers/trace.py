"""``trace(inv(A) @ B)``, whose two matrices may be of different kinds."""

import math
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dense.factor import dense_factors
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._hss.arithmetic.align import absorb_modification, on_one_tree, with_same_classes
from hssop._hss.arithmetic.trace import trace_of_product
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix, tree_of
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import AccuracyWarning, CompressionError, warn
from hssop._solvers.equilibrated import EquilibratedFactorization
from hssop._solvers.factorize import factorize
from hssop._solvers.grid_trace import grid_trace
from hssop._solvers.inverse import inverse_of
from hssop._solvers.kronecker import KroneckerFactorization
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._toeplitz.gohberg_semencul import GohbergSemencul

_SLOW_TRACE = 1 << 14  # past this order, a trace that takes O(n²) comes with a warning
_USELESS = 0.01  # sums of the inverse's diagonals with a larger relative error are refused
_COLUMNS = 256  # solved for at a time


class DiagonalSums(NamedTuple):
    """The `inverse_diagonal_sums` of a Toeplitz matrix, and the relative error in their formula.

    Their inner product with the entries is the trace of the identity, which shows that error.
    """

    sums: Array
    error: float

    def checked(self, what: str) -> Array:
        if not self.error < _USELESS:
            raise LinAlgError(
                f"the matrix is too ill-conditioned for {what}, whose formula cancels; regularize "
                "it with add_diagonal"
            )
        return self.sums


def trace_solve(a: Matrix, b: Matrix) -> complex:
    if a.on_grid or b.on_grid:
        return _on_grid(a.simplified(), b.simplified())
    of_a = factorize(a)
    if isinstance(of_a, EquilibratedFactorization) and (scaled := of_a.scaled_alike(b)) is not None:
        return trace_solve(of_a.even, scaled)

    def attempt(step: Step) -> complex:
        if step is Algorithm.GOHBERG_SEMENCUL:
            return _by_diagonal_sums(a, b, may_decline=step is not plan.steps[-1])
        if step is Algorithm.SUBSTITUTION:
            return _by_substitution(a, b)
        if step is Algorithm.FULL_PRODUCT:
            return _by_solves(a, b)
        left, right = tree_of(inverse_of(a), "trace_solve").data, tree_of(b, "trace_solve").data
        with serial_blas():
            if (pair := on_one_tree(left, right)) is not None:
                return trace_of_product(*with_same_classes(*map(absorb_modification, pair)))
        if a.n > _SLOW_TRACE:
            warn(
                "the two operators have different gaps or leaves that do not nest, so the trace "
                "takes O(n²) time; restrict both from operators of one size with the same mask",
                RuntimeWarning,
            )
        raise Declined("the two have different gaps, or leaves that do not nest")

    any_fft = "fft" in (a.method, b.method)
    both = bool(a.block_size and b.block_size)
    condition, _, triangular = of_a.conditioning
    plan = selector.trace_solve(
        a.n,
        a.words,
        both_toeplitz=both,
        any_fft=any_fft,
        triangular=triangular and a.toeplitz and b.toeplitz,
        condition=condition,
    )
    return plan.run(attempt)


def _on_grid(a: Matrix, b: Matrix) -> complex:
    first, second = factorize(a), factorize(b) if isinstance(b, GridMatrix) else None

    def attempt(step: Step) -> complex:
        if step is Algorithm.SKELETONS:
            return grid_trace(first, b)
        if step is Algorithm.DENSE:
            return complex(dense_factors(a.toarray, a.hermitian).solve(b.toarray()).trace())
        if not (
            isinstance(first, KroneckerFactorization) and isinstance(second, KroneckerFactorization)
        ):
            raise Declined("the kernels are not both separable")
        if first.product.sides != second.product.sides:
            raise Declined("the grids differ")
        return math.prod(map(trace_solve, first.product.factors, second.product.factors))

    def refuse() -> NoReturn:
        raise CompressionError(
            "on a grid this large, trace_solve needs both operators to be sums of kernels on the "
            "same grid with the same gaps, and diagonals"
        )

    return selector.grid_trace(a.n).run(attempt, otherwise=refuse)


def logdet_gradient(toeplitz: Matrix) -> DiagonalSums:
    """Return the sums along the diagonals of the inverse of a Toeplitz matrix of any kind."""
    factorization = factorize(toeplitz)
    row, definite = _first_row(toeplitz), factorization.is_definite()
    with np.errstate(all="ignore"):
        sums = GohbergSemencul.from_solver(factorization.solve, row, definite).diagonal_sums()
        identity = _trace_with(sums, toeplitz.first_column(), row)
    return DiagonalSums(sums, abs(identity / toeplitz.n - 1))


def _by_diagonal_sums(a: Matrix, b: Matrix, may_decline: bool) -> complex:
    """The formula must lose no more than a solve may."""
    conditioning, scalars = factorize(a).conditioning, a.toeplitz and b.toeplitz
    found = logdet_gradient(a) if scalars else _block_trace(a, b)
    if not np.isfinite(found.sums).all():
        return np.inf
    if not found.error <= min(max(conditioning.forward_error, a.accuracy.rtol), _USELESS):
        if may_decline:
            raise Declined(f"its formula has cancelled, to a relative error of {found.error:.0e}")
        found.checked("the trace")
        warn(
            f"the trace has a relative error of about {found.error:.0e}, since the matrix is "
            "ill-conditioned and its formula cancels; regularize it with add_diagonal",
            AccuracyWarning,
        )
    return (
        _trace_with(found.sums, b.first_column(), _first_row(b)) if scalars else found.sums.item()
    )


def _block_trace(a: Matrix, b: Matrix) -> DiagonalSums:
    """Return the trace itself as the only sum. The two may have blocks of different orders."""
    first, second = (
        x if isinstance(x, ToeplitzMatrix) and not x.block_size % y.block_size
        else ToeplitzMatrix.from_sum([(1.0, x), (0.0, y)], x.hermitian)
        for x, y in ((a, b), (b, a))
    )  # fmt: skip
    if (scales := first.channel_scales()) is not None:
        first, second = first.with_scaled_channels(*scales), second.with_scaled_channels(*scales)
    with np.errstate(all="ignore"):
        inverse = ToeplitzFactorization(first).gohberg_semencul
        identity, trace = (inverse.trace_with(each.blocks()) for each in (first, second))
    return DiagonalSums(np.array(trace), abs(identity / a.n - 1))


def _by_substitution(a: Matrix, b: Matrix) -> complex:
    """The inverse of a Toeplitz triangle is one too, so its first and last columns give it all."""
    ends = np.zeros((a.n, 2))
    ends[0, 0] = ends[-1, 1] = 1
    first, last = factorize(a).solve(ends).T
    b = ToeplitzMatrix.behind(b) if isinstance(b, TreeMatrix) and b.exact else b
    counts = np.arange(a.n, 0, -1)
    with np.errstate(all="ignore"):
        sums = np.concatenate([counts * first, (counts[::-1] * last)[:-1]])
        return _trace_with(sums, b.first_column(), _first_row(b))


def _trace_with(sums: Array, column: Array, row: Array) -> complex:
    """Return the trace of a Toeplitz matrix times one whose diagonals have these sums."""
    return complex(np.sum(sums[: len(row)] * row) + np.sum(sums[: -len(row) : -1] * column[1:]))


def _first_row(matrix: Matrix) -> Array:
    return matrix.adjoint().first_column().conj()


def _by_solves(a: Matrix, b: Matrix) -> complex:
    solve, total = factorize(a).solve, 0j
    for first in range(0, a.n, _COLUMNS):
        units = np.eye(min(_COLUMNS, a.n - first), a.n, first).T
        total += solve(b.matmat(units))[first:].trace()
    return total
