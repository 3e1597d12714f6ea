"""An HSS matrix as the factorizations take it, with its gaps and diagonal moved into the leaves."""

from typing import NamedTuple

from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._structures.hss_matrix import HSSMatrix
from hssop._structures.modification import UNMODIFIED, Modification


class LeafScaling(NamedTuple):
    """What turns a leaf's ``D`` into ``diag(weights) D diag(weights) + diag(added_diagonal)``.

    Each array has one row for each class of leaf. The weights scale ``U`` and ``V`` too.
    """

    weights: Array | None = None
    added_diagonal: Array | None = None


class PreparedSystem(NamedTuple):
    """A single-stage HSS matrix, and a `LeafScaling` for each of its batches of leaves.

    A gap has a weight of 0 and a positive pivot on the diagonal, which decouples it and keeps all
    leaves one size. The other weights equilibrate rows whose diagonal is very large.
    """

    hss: HSSMatrix
    scale: float  # about the norm
    leaves: tuple[LeafScaling, ...] = (LeafScaling(), LeafScaling())
    gaps: Modification = UNMODIFIED  # the indices of hss that belong to the matrix
    logdet: float = 0.0  # the matrix's log-determinant less that of this system

    def require_memory(self, copies: float) -> None:
        """Refuse an elimination that would not fit, given how many times the nodes' blocks it has
        been measured to take.
        """
        blocks = sum(batch.class_count * batch.size**2 for batch in self.hss.batches())
        remedy = "; gaps and a vector diagonal keep its nodes from sharing their factors"
        checks.require_memory(int(copies * blocks), self.hss.dtype, "factoring the tree", remedy)
