"""Which factorization each kind of matrix gets."""

from hssop._dispatch import selector
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.gram import GramMatrix
from hssop._matrices.grid import GridMatrix, GridTreeMatrix
from hssop._matrices.implicit import ModifiedMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.submatrix import Submatrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix, tree_of
from hssop._solvers.equilibrated import EquilibratedFactorization
from hssop._solvers.exact_tree import ExactTreeFactorization
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._solvers.gram import GramFactorization
from hssop._solvers.grid import GridFactorization
from hssop._solvers.grid_tree import GridTreeFactorization
from hssop._solvers.iterated import ProductsOnlyFactorization
from hssop._solvers.kronecker import KroneckerFactorization
from hssop._solvers.modified_toeplitz import ModifiedToeplitzFactorization
from hssop._solvers.rescaled import RescaledFactorization, is_extreme
from hssop._solvers.reversed import ReversedFactorization
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._solvers.tree import TreeFactorization
from hssop._solvers.triangular import triangular_factorization
from hssop._solvers.unstructured import UnstructuredFactorization


def factorize(matrix: Matrix) -> Factorization[Matrix]:
    """Return the factorization of a square matrix. No work is done until it is used."""
    if isinstance(matrix, FactoredMatrix):
        return matrix.factorization()
    if is_extreme(matrix):
        return RescaledFactorization(matrix, factorize)
    if isinstance(matrix, TreeMatrix):
        return (
            ExactTreeFactorization(matrix, factorize) if matrix.exact else TreeFactorization(matrix)
        )
    base = matrix.base if isinstance(matrix, ModifiedMatrix) else matrix
    if isinstance(base, ToeplitzMatrix):
        if not base.toeplitz and (even := EquilibratedFactorization(matrix, factorize)).is_needed:
            return even
        if selector.by_substitution(matrix.n, base.off_block_bandwidths):
            return triangular_factorization(matrix)
        if isinstance(matrix, ModifiedMatrix):
            return ModifiedToeplitzFactorization(matrix)
        return ToeplitzFactorization(base)
    if isinstance(base, GridTreeMatrix):
        return GridTreeFactorization(matrix)
    if isinstance(base, GridMatrix):
        if matrix is base and base.table.factors is not None:
            return KroneckerFactorization(base, factorize)
        return GridFactorization(matrix)
    if isinstance(matrix, Submatrix) and matrix.shape == matrix.base.shape:
        return ReversedFactorization(matrix, factorize(matrix.base))
    if isinstance(matrix, GramMatrix):
        return GramFactorization(matrix, factorize)
    if matrix.treeless:
        return ProductsOnlyFactorization(matrix)
    if isinstance(matrix, BandedMatrix):
        return TreeFactorization(matrix.as_tree("solve"))
    return UnstructuredFactorization(matrix)


def square_root_of(matrix: Matrix) -> Matrix:
    """Return ``W`` with ``W Wᴴ`` equal to a Hermitian matrix, or raise if it is not definite."""
    root = (
        factorize(matrix).square_root() or factorize(tree_of(matrix, "sqrt_factor")).square_root()
    )
    assert root is not None
    return root
