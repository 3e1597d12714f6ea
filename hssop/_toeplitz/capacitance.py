"""Solves with a Toeplitz matrix that has gaps, through the capacitance matrix of the gaps.

Let ``X`` be the inverse of the whole matrix, and ``g`` the gaps. The *capacitance matrix* is
``X[g, g]``. The inverse of the block that is kept is ``X − X[:, g] inv(X[g, g]) X[g, :]``, and its
determinant is that of the whole matrix times ``det X[g, g]``.

With ``m`` gaps, the capacitance matrix is either factored, in O(m³), or solved with by an iteration
whose every step is one product with ``X``. Where the gaps are scattered, that takes few steps.
"""

import contextlib
from collections.abc import Iterable
from functools import partial

import numpy as np

from hssop._dense.factor import DenseCholesky, DenseLU
from hssop._dispatch.plan import Declined
from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.memo import lazy_property
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.first_columns import entries_at
from hssop._structures.modification import Modification
from hssop._toeplitz.block_tridiagonal import block_tridiagonal_inverse
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.inverse_block import inverse_block

_NUGGET = 1e-12  # of its diagonal, which keeps the preconditioner definite in spite of rounding


class Capacitance:
    """The capacitance matrix, given the ``inverse`` of the whole and the indices that are kept."""

    def __init__(self, inverse: GohbergSemencul, keep: Array, definite: bool) -> None:
        missing = np.ones(inverse.n, bool)
        missing[keep] = False
        self.inverse, self.gaps, self._definite = inverse, np.flatnonzero(missing), definite
        self._keep, q = keep, inverse.block_size
        # The order of the gaps in the `factors`.
        self._by_channel = self.gaps[np.argsort(self.gaps % q, kind="stable")]

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    @lazy_property
    def factors(self) -> DenseLU | DenseCholesky:
        make = partial(inverse_block, self.inverse, self._by_channel, upper_only=self._definite)
        if self._definite:
            with contextlib.suppress(Declined):
                return DenseCholesky(make())
        return DenseLU(make(upper_only=False))

    def matmat(self, forces: Array) -> Array:
        return Modification(self.gaps).matmat(self.inverse.matmat, self.inverse.n, forces, "F")

    def preconditioner(self) -> ApproximateInverse:
        """Approximate a definite one's inverse. Far from its ends, ``X`` is nearly Toeplitz."""
        columns, q = self.inverse.limiting_columns(), self.inverse.block_size
        nugget = _NUGGET * columns[0, self.gaps % q].real
        return block_tridiagonal_inverse(partial(entries_at, columns, q), self.gaps, nugget)

    def solve_kept(self, b: Array, solve: LinearMap, factored: bool = False) -> Array:
        """Solve with the block that is kept, given a solver for the capacitance matrix."""
        inverse, gaps = self.inverse, Modification(self._by_channel if factored else self.gaps)

        def corrected(b: Array) -> Array:
            x = inverse.matmat(b)
            if len(self.gaps):
                x -= inverse.matmat(gaps.scatter(solve(gaps.gather(x)), inverse.n, "F"))
            return x

        return Modification(self._keep).matmat(corrected, inverse.n, b, "F")

    def as_inverse(self) -> ApproximateInverse:
        """Return the kept block's inverse. Its determinant is only the capacitance matrix's."""
        factors = self.factors
        matmat = partial(self.solve_kept, solve=factors.solve, factored=True)
        return ApproximateInverse(matmat, [self], factors.determinant())
