"""The eigenvalues and eigenvectors of a Hermitian matrix, by the plan of `selector.eigenvalues`."""

import math
from typing import NoReturn

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dense.eigen import dense_eigen
from hssop._dispatch import selector
from hssop._dispatch.plan import AccurateTree, Algorithm, Declined, Iteration, Step
from hssop._hss.factor.inertia import Spectrum
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix, tree_of
from hssop._runtime.arrays import EPS, Array, LinearMap
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import CompressionError
from hssop._runtime.norms import max_abs
from hssop._solvers.factorize import factorize
from hssop._solvers.grid_spectrum import GridSpectrum, cost_of_count
from hssop._solvers.inverse_iteration import eigenvectors
from hssop._solvers.lanczos import Lanczos

# Ascending eigenvalues, and their vectors if those were asked for.
Pairs = tuple[Array, Array | None]

_RESIDUAL = 1e-12  # the most that a pair from the inverse may have, relative to the norm


def _problem(matrix: Matrix, needed_by: str) -> selector.EigenProblem:
    if matrix.on_grid:
        return selector.EigenProblem(matrix.n, matrix.words, None, 0, cost_of_count(matrix))
    if matrix.treeless:
        return selector.EigenProblem(matrix.n, matrix.words, None, 0, math.inf)
    if matrix.method == "hss" and matrix.level_shared:
        return selector.EigenProblem(
            matrix.n, matrix.words, tree_of(matrix, needed_by).effective_rank, 0
        )
    base, (keep, diagonal) = matrix.unmodified()
    distinct = matrix.n
    if base.block_size and diagonal is None:
        distinct = 0 if keep is None else 2 + int(np.count_nonzero(np.diff(keep) > 1))
    rank = matrix.effective_rank if isinstance(matrix, TreeMatrix) else None
    return selector.EigenProblem(matrix.n, matrix.words, rank, distinct)


def _tree_for(step: Step, matrix: Matrix, needed_by: str) -> TreeMatrix:
    base = matrix.unmodified()[0]
    if isinstance(step, AccurateTree):
        if isinstance(base, ToeplitzMatrix):
            found = base.has_accurate_tree(step.max_rank)
        else:
            found = matrix.method == "hss" and max(matrix.ranks) <= step.max_rank
        if not found:
            raise Declined("there is none")
    return tree_of(matrix, needed_by)


def count_eigenvalues(matrix: Matrix, below: float) -> int:
    """Count those below a number. One within rounding of it is not counted."""

    def attempt(step: Step) -> int:
        if step is Algorithm.DENSE:
            values = factorize(matrix).spectrum()
            return int(values.searchsorted(below - 32 * EPS * max_abs(values)))
        if step is Algorithm.SKELETONS:
            return GridSpectrum(matrix, "count_eigenvalues").count(below)
        tree = _tree_for(step, matrix, "count_eigenvalues")
        with serial_blas():
            return Spectrum(tree.data, tree.accuracy.norm).count(below)

    if not matrix.n:
        return 0
    plan = selector.eigenvalue_count(_problem(matrix, "count_eigenvalues"))
    return plan.run(attempt, otherwise=lambda: _refuse_treeless("count_eigenvalues", matrix))


def _refuse_treeless(method: str, matrix: Matrix) -> NoReturn:
    kind = "operator on a grid" if matrix.on_grid else "operator, which has no tree"
    raise CompressionError(
        f"{method} has no algorithm for this {kind}. Lanczos's method finds the "
        "eigenvalues and vectors that stand apart at an end of the spectrum. Any other value takes "
        "a tree that fits in memory, and any other vector the dense matrix"
    )


def find_eigenpairs(matrix: Matrix, lo: int, hi: int, vectors: bool) -> Pairs:
    """Return those with indices from ``lo`` to ``hi``, inclusive."""
    method = "eigh" if vectors else "eigvalsh"

    def attempt(step: Step) -> Pairs:
        if isinstance(step, Iteration):
            return _by_lanczos(matrix, lo, hi, step)
        if step is Algorithm.DENSE:
            return dense_eigen(matrix.toarray(), lo, hi, vectors)
        if step is Algorithm.SKELETONS:
            return GridSpectrum(matrix, method).eigenvalues(lo, hi), None
        tree = _tree_for(step, matrix, method)
        with serial_blas():
            values = Spectrum(tree.data, tree.accuracy.norm).eigenvalues(lo, hi)
            return values, eigenvectors(tree, values) if vectors else None

    def give_up() -> NoReturn:
        if matrix.treeless:
            _refuse_treeless(method, matrix)
        raise LinAlgError(
            "inverse iteration did not converge on these eigenvectors; eigvalsh gives the values"
        )

    def definite() -> bool:
        factorization = factorize(matrix)
        return factorization.is_definite() and not factorization.conditioning.ill_conditioned

    problem = _problem(matrix, method)
    plan = selector.eigenvalues(problem, lo, hi, vectors=vectors, definite=definite)
    return plan.run(attempt, otherwise=give_up)


def _by_lanczos(matrix: Matrix, lo: int, hi: int, step: Iteration) -> Pairs:
    n, from_top = matrix.n, matrix.n - lo <= hi + 1
    matmat: LinearMap = matrix.matmat
    unit = 2.0 ** -np.clip(np.frexp(matrix.magnitude)[1], -1000, 1000)
    if step.by is Algorithm.INVERSE_LANCZOS:
        matmat, unit = factorize(matrix).solve, 1 / unit
    elif not from_top:
        unit = -unit
    lanczos = Lanczos(lambda x: unit * matmat(x), n, matrix.dtype, step.max_iterations)
    values, rows = lanczos.largest(n - lo if from_top else hi + 1)
    wanted = slice(None, n - 2 - hi if hi < n - 1 else None, -1) if from_top else slice(lo, None)
    values, found = values[wanted] / unit, rows[wanted].T
    if step.by is Algorithm.INVERSE_LANCZOS:
        values = 1 / values
        residuals = (matrix.matmat(found) - found * values) / matrix.magnitude
        if not max_abs(np.linalg.norm(residuals, axis=0)) <= _RESIDUAL:
            raise Declined("the largest eigenvalue of the inverse has swamped the others")
    return values, np.array(found)
