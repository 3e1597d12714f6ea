"""The generators of a Toeplitz matrix's inverse: from the Schur algorithm, or from solves."""

import functools

import numpy as np

from hssop._dispatch import selector
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import Array, LinearMap, adjoint
from hssop._runtime.norms import norm2
from hssop._solvers import krylov
from hssop._solvers.refinement import refine
from hssop._structures.accuracy import TRUSTED_BACKWARD_ERROR
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._toeplitz.block_steps import BlockSchurResult, block_schur_recursion
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.scalar_steps import SchurResult, schur_recursion

Recursion = SchurResult | BlockSchurResult


def run_recursion(matrix: ToeplitzMatrix) -> Recursion:
    if matrix.toeplitz:
        return schur_recursion(matrix.first_columns)
    return block_schur_recursion(matrix.blocks())


def backward_error(result: Recursion, matrix: ToeplitzMatrix) -> float:
    """Return that of the predictors, as solutions of ``T a = pivot e₀`` and
    ``T b = pivot eₙ₋₁``.
    """
    if isinstance(result, BlockSchurResult):
        return _block_backward_error(result, matrix)
    solutions, pivot = result.predictors.copy(), result.pivots[-1]
    solutions[1:] = solutions[1:, ::-1].conj()
    residuals = matrix.matmat(solutions.T)
    residuals[0, 0] -= pivot
    residuals[-1, 1:] -= pivot
    return float(np.float64(norm2(residuals)) / matrix.norm / norm2(solutions))


def _block_backward_error(result: BlockSchurResult, matrix: ToeplitzMatrix) -> float:
    """Each predictor leaves its pivot in a triangular block at one end, and zero elsewhere."""
    q, errors = matrix.block_size, []
    products = matrix.convolution().rmatmat, matrix.matmat
    for which, (rows, product) in enumerate(zip(result.predictors, products, strict=False)):
        residuals = product(adjoint(rows))
        pivots = result.weights if which else result.weights.conj()
        for end, own in (residuals[-q:, :q], pivots[:q]), (residuals[:q, q:], pivots[q:]):
            end[:] = np.triu(end) - np.diag(own)
        errors += [np.divide(norm2(r), norm2(a)) for r, a in zip(residuals.T, rows, strict=True)]
    return float(np.max(errors) / matrix.norm)


def generators_by_gmres(matrix: ToeplitzMatrix, shift: float) -> GohbergSemencul:
    """A small complex shift steers the leading minors clear of zero, and GMRES undoes it."""
    # It is at an angle that no symmetry of the matrix shares.
    shifted = matrix.shifted(shift * matrix.norm / matrix.n * np.exp(1j)) if shift else matrix
    with np.errstate(all="ignore"):
        near = GohbergSemencul.from_recursion(run_recursion(shifted))

    def inverse(product: LinearMap, preconditioner: LinearMap) -> ApproximateInverse:
        iteration = krylov.Krylov(product, preconditioner, near.dtype, selector.SHIFTED_ITERATION)

        def approximately(b: Array) -> Array:
            x = iteration.gmres(b, krylov.REDUCTION)
            return x if matrix.dtype.kind == "c" else np.asarray(x.real, order="F")

        return ApproximateInverse(approximately)

    of_adjoint = inverse(matrix.convolution().rmatmat, near.rmatmat)
    return generators_by(matrix, inverse(matrix.matmat, near.matmat), of_adjoint)


def generators_by(matrix: ToeplitzMatrix, *inverses: ApproximateInverse) -> GohbergSemencul:
    """Find the generators by refining with inverses of the matrix and of its adjoint."""
    solvers = (
        functools.partial(refine, product, inverse, norm=matrix.norm, rtol=TRUSTED_BACKWARD_ERROR)
        for product, inverse in zip(
            (matrix.matmat, matrix.convolution().rmatmat), inverses, strict=True
        )
    )
    return generators_from(matrix, *solvers)


def generators_from(
    matrix: ToeplitzMatrix, solve: LinearMap, adjoint: LinearMap
) -> GohbergSemencul:
    """Only blocks need the solver of the ``adjoint``."""
    with np.errstate(all="ignore"):
        if matrix.toeplitz:
            return GohbergSemencul.from_solver(solve, matrix.first_columns[-1].conj())
        return GohbergSemencul.from_block_solvers(solve, adjoint, matrix.blocks())
