"""The Cholesky factor ``L`` of a positive definite block Toeplitz matrix ``T``.

Solves are as in `schur_cholesky`. But the series of the block recursion are not the columns of
``L``: they belong to the matrix whose blocks are transposed. So a product is ``L = T inv(L)ᴴ``,
which cancels by the factor's condition number. Iterative refinement with ``inv(L)`` restores that.
"""

from collections.abc import Iterable

import numpy as np

from hssop._dense.factor import DenseCholesky
from hssop._dispatch.plan import Declined
from hssop._fft.convolution import Convolution, by_channel, by_time
from hssop._runtime.arrays import Array, LinearMap, by_rows
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import norm2
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import MIN_RTOL, not_definite
from hssop._structures.first_columns import blocks_by_lag, dense_matrix
from hssop._toeplitz.block_steps import BlockSteps
from hssop._toeplitz.schur_cholesky import Innovations

_MOST_CORRECTIONS = 3
_LARGE = 16  # with every variance below 4, no definite matrix has an entry this large


class BlockSchurCholesky:
    """The factor of the Hermitian matrix that has this first block ``column``.

    It has the methods of `SchurCholesky`, and works on channels that have been scaled to one size.
    """

    bound = np.inf  # no cheap one is known

    def __init__(self, column: Array) -> None:
        n, self._q, _ = column.shape
        roots = np.ldexp(1.0, np.frexp(column[0].diagonal().real)[1] // 2)
        with np.errstate(all="ignore"):
            blocks = column[None] / roots[:, None] / roots
            # Such an entry fails the same minor when it is clipped, and cannot then spoil an FFT.
            blocks[~(np.abs(blocks) < _LARGE)] = _LARGE
            blocks[0, 0][np.diag(column[0].diagonal().real < 0)] = -1
            self._blocks, self._scales = blocks, np.tile(roots, n)[:, None]
            self._steps = steps = BlockSteps(blocks)
            self._innovations = Innovations(steps, steps.series(blocks), steps.floor)
        self._roots = np.sqrt(steps.pivots.real).reshape(-1, 1)
        self.diagonal = (self._scales * self._roots)[:, 0]

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    def toarray(self) -> Array:
        try:
            L = DenseCholesky(dense_matrix(blocks_by_lag(self._blocks))).lower()
        except Declined:
            raise not_definite() from None
        L *= self._scales
        return L

    def solve(self, y: Array) -> Array:
        """Return ``inv(L) @ y``."""
        return self._whiten(y / self._scales)

    def solve_adjoint(self, z: Array) -> Array:
        """Return ``inv(L)ᴴ @ z``."""
        return np.asarray(self._whiten_adjoint(z) / self._scales)

    def matmat(self, z: Array) -> Array:
        """Return ``L @ z``."""
        return np.asarray(self._scales * self._refined(self._colour, self._whiten, z))

    def rmatmat(self, y: Array) -> Array:
        """Return ``Lᴴ @ y``."""
        return self._refined(self._colour_adjoint, self._whiten_adjoint, self._scales * y)

    def _on_channels(self, function: LinearMap, x: Array) -> Array:
        def on_rows(rows: Array) -> Array:
            return by_time(function(by_channel(rows, self._q).swapaxes(0, 1)).swapaxes(0, 1))

        if not x.size:
            return x.astype(np.result_type(x, self._blocks))
        return by_rows(on_rows, x, self._blocks.dtype)

    def _whiten(self, y: Array) -> Array:
        errors, decorrelated = self._innovations.errors, self._steps.decorrelated
        return np.asarray(self._on_channels(lambda y: errors(decorrelated(y)), y) / self._roots)

    def _whiten_adjoint(self, z: Array) -> Array:
        adjoint, decorrelated = self._innovations.adjoint, self._steps.decorrelated
        return self._on_channels(
            lambda z: decorrelated(adjoint(z), by_adjoint=True), z / self._roots
        )

    @lazy_property
    def _square(self) -> Convolution:
        return Convolution.of_blocks(self._blocks, self._blocks.shape[1])

    def _colour(self, z: Array) -> Array:
        return self._square.matmat(self._whiten_adjoint(z))

    def _colour_adjoint(self, y: Array) -> Array:
        return self._whiten(self._square.matmat(y))

    @lazy_property
    def _corrections(self) -> int:
        """How many corrections still change a product by more than rounding, as a probe shows."""
        z = probe_vector(len(self._roots))
        y, before = self._colour(z), np.inf
        for count in range(_MOST_CORRECTIONS):
            size = norm2(step := self._colour(z - self._whiten(y)))
            if not 4 * MIN_RTOL * norm2(y) < size < before / 4:
                return count
            y, before = y + step, size
        return _MOST_CORRECTIONS

    def _refined(self, product: LinearMap, inverse: LinearMap, x: Array) -> Array:
        y = product(x)
        for _ in range(self._corrections):
            y += product(x - inverse(y))
        return y
