"""The steps of the Schur algorithm on a block Toeplitz matrix, in O(q³ n log² n) in all.

Each of the ``q`` columns of the first block column makes a pair of series. A step is ``q²`` scalar
ones, which `_native.lattice` takes, so the pivots are those of the scalar LU factorization. A
transfer matrix is stored as the images of the ``2q`` unit vectors. Its last shift is left out, and
is put in by `BlockSteps.spectra`.

This is the generalized Schur algorithm of Kailath and Sayed, "Displacement Structure: Theory and
Applications", SIAM Review 37 (1995), with hyperbolic rotations alone.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from hssop._dispatch import costs
from hssop._native.dense.stacks import matrix_norm
from hssop._native.lattice.steps import factor_first_block, find_steps, replay_steps
from hssop._native.lattice.transfers import multiply_transfers
from hssop._native.negacyclic import NegacyclicTransform
from hssop._runtime.arrays import Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._structures.accuracy import SINGULAR_CONDITION
from hssop._toeplitz import lattice
from hssop._toeplitz.lattice import StepGroup, pad_series
from hssop._toeplitz.schur import SchurSteps, initial_series, power_of_two, transform_for
from hssop._toeplitz.sections import run_in_sections


class BlockSchurResult(NamedTuple):
    """What all ``n - 1`` steps give.

    The ``predictors`` of the matrix and, unless it is Hermitian, of its adjoint are ``2q`` rows of
    its order. The matrix takes the first ``q`` to zero but for the last block, and the others to
    zero but for the first. ``weights`` has the pivot of each.
    """

    predictors: Array
    weights: Array
    pivots: Array  # the ratios of successive leading minors
    definite: bool = False  # if so the pivots are backward stable, though the predictors may not be


def block_schur_recursion(blocks: Array) -> BlockSchurResult:
    """Run every step, given each triangle's first block column. A definite matrix goes in
    sections.
    """
    n = blocks.shape[1]
    if len(blocks) == 1:
        with contextlib.suppress(LinAlgError):
            steps = BlockSteps(blocks)
            sections = run_in_sections(steps, steps.series(blocks), steps.floor)
            return steps.result(list(sections))._replace(definite=True)
    steps = BlockSteps(blocks)
    if n == 1:
        return steps.result([])
    transfer = steps.run(steps.series(blocks), 0)
    fft = transform_for(power_of_two(n - 1), blocks)
    return steps.result([StepGroup(0, n - 1, steps.spectra(transfer, fft))])


class BlockSteps(SchurSteps):
    """The data, like the series, are first multiplied by the inverse of the first block's ``L``."""

    def __init__(self, blocks: Array) -> None:
        count, n, q, _ = blocks.shape
        self._count, self._q = count, q
        super().__init__(n - 1, costs.block_schur_leaf(q))
        self._lower, leading = factor_first_block(blocks[0, 0], count)
        self._leading = {0: leading}  # the leading blocks before each leaf
        self._coefficients = np.empty((n - 1, count, q, q, 2), blocks.dtype)
        self.pivots = np.empty((n, q), blocks.dtype)
        self.pivots[0] = leading[0, 1].diagonal()
        self.floor = np.abs(blocks[0, 0].diagonal()) / SINGULAR_CONDITION

    def decorrelated(self, data: Array, which: int = 0, by_adjoint: bool = False) -> Array:
        """Solve with that ``L``, or with its adjoint, for data of shape ``(vectors, q, n)``."""
        vectors, q, n = data.shape
        lower = adjoint(self._lower[which]) if by_adjoint else self._lower[which]
        trsm = scipy.linalg.get_blas_funcs("trsm", (data,))
        rows = np.array(data.swapaxes(0, 1), order="C").reshape(q, -1)
        with serial_blas():
            found = trsm(1.0, lower.T, rows.T, side=1, lower=by_adjoint, diag=1, overwrite_b=True)
        return np.asarray(found.T.reshape(q, vectors, n).swapaxes(0, 1))

    def series(self, blocks: Array) -> Array:
        """Return the pairs of series that the first step acts on."""
        columns = [self.decorrelated(own.T, which) for which, own in enumerate(blocks)]
        return initial_series(np.concatenate(columns))

    def result(self, sections: list[StepGroup]) -> BlockSchurResult:
        """Take the predictors of order zero through the sections, which have all been run."""
        (n, q), count = self.pivots.shape, self._count
        units = np.eye(q, dtype=self.pivots.dtype)[:, :, None]
        first = np.concatenate([self.decorrelated(units, which) for which in range(count)])
        pairs = np.stack([pad_series(first, 0, 1), pad_series(first, 1, 0)], axis=1)
        for start, stop, transfer, _ in sections:
            steps, length = stop - start, pairs.shape[-1]
            if transfer is None:
                pairs = self.replay(pad_series(pairs, steps, steps), start, stop)
                pairs = lattice.shifted(pairs, steps)
                continue
            # The transfer matrix has been transformed at twice this length.
            half = transfer.shape[-1] // (2 if pairs.dtype.kind == "c" else 1)
            if length <= half:  # the whole product fits in one transform
                fft = transform_for(half, pairs)
                pairs = fft.inverse(self.advance(transfer, fft.forward(pairs)))
            else:
                pairs = lattice.advanced(pad_series(pairs, half, steps), self, transfer, half)
            pairs = pairs[..., : length + steps]
        filters = np.concatenate([pairs[:, 0, :, :-1], pairs[:, 1, :, 1:]], axis=1)
        rows = filters.reshape(count, q, 2 * q, n)[..., ::-1].transpose(0, 2, 3, 1)
        return BlockSchurResult(
            rows.reshape(count, 2 * q, n * q), self._weights(n - 1), self.pivots.ravel()
        )

    def _weights(self, step: int) -> Array:
        return np.append(self.pivots[step], self._leading[step][0, 1].diagonal())

    def _run_directly(self, series: Array, start: int) -> Array:
        stop = start + series.shape[-1]
        self._leading[stop] = leading = self._leading[start].copy()
        return find_steps(
            series, leading, self._coefficients[start:stop], self.pivots[start : stop + 1]
        )

    def spectra(self, transfer: Array, fft: NegacyclicTransform) -> Array:
        shifted = np.empty((*transfer.shape[:-1], transfer.shape[-1] + 1), transfer.dtype)
        shifted[:, 0, :, :-1], shifted[:, 1, :, 1:] = transfer[:, 0], transfer[:, 1]
        shifted[:, 0, :, -1] = shifted[:, 1, :, 0] = 0
        return fft.forward(shifted)

    def _product(self, pairs: Array, transfer: Array, adjoint: bool = False) -> Array:
        shape = self._count, -1, 2 * self._q, pairs.shape[-1]
        matrices = transfer.reshape(shape)
        matrices = matrices.swapaxes(1, 2).conj() if adjoint else matrices
        return multiply_transfers(pairs.reshape(shape), matrices).reshape(pairs.shape)

    def _compose(self, first: Array, second: Array) -> Array:
        return self._product(first, second)

    def advance(self, transfer: Array, pairs: Array) -> Array:
        return self._product(pairs, transfer)

    def retreat(self, transfer: Array, pairs: Array) -> Array:
        return self._product(pairs, transfer, adjoint=True)

    def replay(self, pairs: Array, start: int, stop: int, adjoint: bool = False) -> Array:
        return replay_steps(pairs, self._coefficients[start:stop], adjoint)

    def growth(self, transfer: Array, start: int, stop: int) -> float:
        """Scale each row by the root of its pivot, and take the norm where the entries peak."""
        ratios = np.outer(self._weights(start).real, 1 / self._weights(stop).real)
        spectra = transfer.reshape(*ratios.shape, -1)
        parts = spectra.view(np.float64)
        squares = np.einsum("ij,ijf,ijf->f", ratios, parts, parts).reshape(-1, 2).sum(axis=1)
        return matrix_norm(np.sqrt(ratios) * spectra[..., squares.argmax()])
