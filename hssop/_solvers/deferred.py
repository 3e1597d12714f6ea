"""A band whose operator chooses between a tree and FFTs only when something needs that choice.

With gaps or a diagonal a band is eliminated as it is, and a triangle is solved by substitution. Up
to some tens of thousands of rows, either takes less time than the search for a tree.
"""

import numpy as np

from hssop._dispatch import selector
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import TreeOptions
from hssop._matrices.implicit import ModifiedMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.memo import Memo
from hssop._runtime.norms import max_abs
from hssop._solvers.modified_toeplitz import ModifiedToeplitzFactorization
from hssop._solvers.representation import represent

_CLEARLY_SKEW = 1e-8  # of the largest entry: far more than a tree would take for rounding


class DeferredBand:
    """The ``exact`` matrix, as the "fft" method holds it, and the means to find the chosen one.

    Its ``source`` is either its entries, or the deferred band that it differs from by a ``shift``
    of the diagonal and by its own gaps and added diagonal.
    """

    def __init__(
        self, exact: Matrix, source: "ToeplitzEntries | DeferredBand", shift: complex = 0.0
    ) -> None:
        self.exact, self._source, self._shift, self._memo = exact, source, shift, Memo()

    @staticmethod
    def of(entries: ToeplitzEntries, options: TreeOptions, method: str) -> "DeferredBand | None":
        """Defer an array's band at the default settings, if the selector agrees."""
        if method != "auto" or options != TreeOptions() or not entries.from_arrays:
            return None
        if not selector.defers_choice(entries.n, max(entries.bandwidths), entries.dtype):
            return None
        table = entries.table
        skew = max_abs(table[0] - table[-1]) + abs(table[0, 0].imag)
        if not entries.hermitian and skew <= _CLEARLY_SKEW:
            return None  # the two methods may disagree on whether it is Hermitian
        return DeferredBand(ToeplitzMatrix.build(entries, options), entries)

    def chosen(self) -> Matrix:
        """Return the matrix that ``method="auto"`` gives."""
        return self._memo.get("chosen", self._choose)

    def _choose(self) -> Matrix:
        if isinstance(self._source, ToeplitzEntries):
            return represent(self._source, TreeOptions(), "auto", self.exact)
        whole = self._source.chosen()
        if whole is self._source.exact:
            return self.exact
        return whole.modified(self.exact.unmodified()[1], self._shift)

    def solves_before_choice(self) -> bool:
        """Return whether solves and determinants use the exact matrix, and look for no tree."""

        def decide() -> bool:
            base, pattern = self.exact.unmodified()[0], None
            assert isinstance(base, ToeplitzMatrix)
            if isinstance(self.exact, ModifiedMatrix):
                pattern = ModifiedToeplitzFactorization(self.exact).pattern
            decays = max_abs(base.band[:, -1]) < EPS * max_abs(base.band)
            return selector.solves_before_choice(base.n, base.bandwidths, pattern, decays=decays)

        return self._memo.get("solves before choice", decide)

    def add_diagonal(self, diagonal: Array | complex) -> "DeferredBand | Matrix":
        chosen: Matrix | None = self._memo.peek("chosen")
        if chosen is not None:  # a tree adds a number in polylog time
            return chosen.add_diagonal(diagonal)
        shift = self._shift
        if not isinstance(diagonal, np.ndarray) and self.exact.unmodified()[1].diagonal is None:
            shift += diagonal
        return self._derived(self.exact.add_diagonal(diagonal), shift)

    def restricted(self, keep: Array) -> "DeferredBand":
        return self._derived(self.exact.restricted(keep), self._shift)

    def _derived(self, exact: Matrix, shift: complex) -> "DeferredBand":
        source = self._source if isinstance(self._source, DeferredBand) else self
        return DeferredBand(exact, source, shift)
