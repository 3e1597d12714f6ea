"""An HSS matrix together with its gaps and its added diagonal."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hssop._runtime.arrays import Array, adjoint
from hssop._runtime.norms import max_abs
from hssop._structures.accuracy import HERMITIAN_TOLERANCE
from hssop._structures.hss_matrix import HSSMatrix
from hssop._structures.modification import UNMODIFIED, Modification


@dataclass(frozen=True, eq=False)
class ModifiedHSS:
    """The matrix ``hss[keep][:, keep] + diag(added_diagonal)``.

    The modification stays outside the generators, so that products can still share them between
    nodes.
    """

    hss: HSSMatrix
    hss_is_hermitian: bool
    modification: Modification = UNMODIFIED

    @property
    def keep(self) -> Array | None:
        return self.modification.keep

    @property
    def added_diagonal(self) -> Array | None:
        return self.modification.diagonal

    @property
    def largest_added(self) -> float:
        return self.modification.largest_added

    @property
    def n(self) -> int:
        return self.modification.order(self.hss.n)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.modification.dtype(self.hss.dtype)

    @property
    def level_shared(self) -> bool:
        """Whether there is no data for each row or each node, so that the size is polylog."""
        return self.modification.is_empty and self.hss.level_shared

    @property
    def hermitian(self) -> bool:
        return self.hss_is_hermitian and self.modification.is_real

    def storage(self) -> Iterable[object]:
        return self.hss, self.modification

    def scatter(self, values: Array) -> Array:
        """Return rows for all indices of `hss`, given those for the kept. The rest are zero."""
        return self.modification.scatter(values, self.hss.n)

    def mask(self) -> Array:
        """Return whether each index of `hss` is kept."""
        return self.scatter(np.ones(self.n, bool))

    def scaled(self, alpha: complex) -> "ModifiedHSS":
        hss = self.hss.scaled(alpha)
        hermitian = is_hermitian(hss) if alpha.imag else self.hss_is_hermitian or alpha == 0
        return ModifiedHSS(hss, hermitian, self.modification.scaled(alpha))

    def add_diagonal(self, diagonal: Array | complex) -> "ModifiedHSS":
        """Add a diagonal. A number goes into the generators, if that keeps them level-shared."""
        per_row = isinstance(diagonal, np.ndarray) or self.added_diagonal is not None
        if per_row or not self.hss.level_shared:
            return replace(self, modification=self.modification.add_diagonal(diagonal, self.hss.n))
        return self.shifted(diagonal)

    def shifted(self, shift: Array | complex) -> "ModifiedHSS":
        """Add a number, or one for each channel, to the generators."""
        hss = self.hss.shifted(shift)
        hermitian = is_hermitian(hss) if np.any(shift.imag) else self.hss_is_hermitian
        return ModifiedHSS(hss, hermitian, self.modification)

    def restricted(self, keep: Array) -> "ModifiedHSS":
        return replace(self, modification=self.modification.restricted(keep))

    def conjugate(self) -> "ModifiedHSS":
        hss = self.hss.map_stacks(np.ndarray.conj)
        return ModifiedHSS(hss, self.hss_is_hermitian, self.modification.conjugate())

    def adjoint(self) -> "ModifiedHSS":
        hss = self.hss if self.hss_is_hermitian else self.hss.adjoint()
        return ModifiedHSS(hss, self.hss_is_hermitian, self.modification.conjugate())


def is_hermitian(hss: HSSMatrix) -> bool:
    """Return whether it is single-stage, with ``V = Uᴴ`` and each ``D`` Hermitian to rounding."""
    return all(
        batch.E is None
        and batch.one_basis
        and max_abs(batch.D - adjoint(batch.D)) <= HERMITIAN_TOLERANCE * max_abs(batch.D)
        for batch in hss.batches()
    )
