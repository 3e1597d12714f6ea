"""Evaluate the sum or the product of two matrices as one: a recompressed tree, or a dense array.

Treeless operands, such as those on a grid, stay `Unevaluated`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hssop._algebra.composite import (
    accuracy_after_recompression,
    recompression_tolerance,
    worst_case_of_product,
    worst_case_of_sum,
)
from hssop._algebra.scaling import DiagonallyScaled
from hssop._algebra.unevaluated import Unevaluated
from hssop._dense import blocked
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Plan, Step
from hssop._hss.apply.product import HSSMultiplier
from hssop._hss.arithmetic.align import absorb_modification, on_one_tree, with_same_classes
from hssop._hss.arithmetic.exact import SharedBases, add_hss, multiply_hss
from hssop._hss.arithmetic.recompress import recompress
from hssop._hss.norm import estimate_norm
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.dense import DenseMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.tree import TreeMatrix, tree_of
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import CompressionError
from hssop._structures.accuracy import Accuracy
from hssop._structures.hss_matrix import HSSMatrix, NodeBatch
from hssop._structures.modification import Modification
from hssop._structures.modified_hss import ModifiedHSS

COMBINING = "combining an operand with others"
_WHAT_STILL_WORKS = "Products with the result still work, and so do SciPy's iterative solvers."
# A sum that is this many times smaller than its terms may need fewer of their basis vectors.
_CANCELLED = 16


def add(a: DiagonallyScaled, b: DiagonallyScaled, hermitian: bool) -> Matrix:
    """Add two matrices whose cores have no added diagonal.

    ``hermitian`` promises that the sum is.
    """
    if _stays_unevaluated(a, b):
        return Unevaluated([a.factors(), b.factors()], hermitian)
    if (pair := _on_one_tree(a, b)) is None:
        return _densely(np.add, worst_case_of_sum, [a, b], hermitian)
    with serial_blas():
        total, common = _exact_sum(*pair, hermitian)
        hss, hermitian, worst_case = total.data.hss, total.hermitian, total.accuracy
        if all(common) and (not hermitian or all(batch.one_basis for batch in hss.batches())):
            hss = hss.map(NodeBatch.hermitian_part) if hermitian else hss
            norm = estimate_norm(HSSMultiplier(ModifiedHSS(hss, hermitian)))
            if _CANCELLED * norm > worst_case.norm:
                accuracy = Accuracy(norm, worst_case.error + EPS * worst_case.norm, worst_case.rtol)
                return TreeMatrix(replace(total.data, hss=hss), accuracy, total.hss_block_size)
        if common.rows and not (common.columns or hermitian):
            return _recompressed(tree_of(total.adjoint(), COMBINING), columns=False).adjoint()
        return _recompressed(total, columns=common.rows or not common.columns)


def _exact_sum(
    a: DiagonallyScaled, b: DiagonallyScaled, hermitian: bool
) -> tuple[TreeMatrix, SharedBases]:
    """Return the exact sum. Even if it is marked as Hermitian, its generators are not yet so."""
    trees = x, y = a.as_tree(COMBINING), b.as_tree(COMBINING)
    block_size, both = math.lcm(x.hss_block_size, y.hss_block_size), x.hermitian and y.hermitian
    masked = hermitian and not (block_size or both)  # at the gaps it may be anything
    pair = _alike(*(absorb_modification(tree.data) if masked else tree.data.hss for tree in trees))
    hss = add_hss(*pair, common := SharedBases.of(*pair))
    matrix = ModifiedHSS(hss, hermitian or both, Modification(x.data.keep))
    return TreeMatrix(matrix, worst_case_of_sum([x.accuracy, y.accuracy]), block_size), common


def _recompressed(exact: TreeMatrix, columns: bool = True) -> TreeMatrix:
    """Recompress an exact result, whose accuracy is its worst case."""
    matrix, worst_case, block_size = exact.data, exact.accuracy, exact.hss_block_size
    hss, norm = recompress(
        matrix.hss, recompression_tolerance(worst_case), exact.hermitian, block_size > 0, columns
    )
    return TreeMatrix(
        replace(matrix, hss=hss), accuracy_after_recompression(worst_case, norm), block_size
    )


def multiply(a: DiagonallyScaled, b: DiagonallyScaled, hermitian: bool) -> Matrix:
    """Multiply two matrices. ``hermitian`` promises that the product is."""
    if _stays_unevaluated(a, b):
        return Unevaluated([[*a.factors(), *b.factors()]], hermitian)
    if (pair := _on_one_tree(a, b)) is None:
        return _densely(blocked.product, worst_case_of_product, [a, b], hermitian)
    with serial_blas():
        trees = [scaled.as_tree(COMBINING) for scaled in pair]
        worst_case = worst_case_of_product(
            [tree.accuracy._replace(norm=tree.magnitude) for tree in trees]
        )
        hss = multiply_hss(*_alike(*(absorb_modification(tree.data) for tree in trees)))
        gaps = Modification(trees[0].data.keep)
        return _recompressed(TreeMatrix(ModifiedHSS(hss, hermitian, gaps), worst_case))


def _alike(a: HSSMatrix, b: HSSMatrix) -> tuple[HSSMatrix, HSSMatrix]:
    return with_same_classes(a.promoted(b.dtype), b.promoted(a.dtype))


def _densely(
    operation: Callable[..., Array],
    worst_case_of: Callable[[list[Accuracy]], Accuracy],
    operands: list[DiagonallyScaled],
    hermitian: bool,
) -> DenseMatrix:
    arrays, accuracies = [], []
    for scaled in operands:
        left, core, right = scaled
        with np.errstate(all="ignore"):
            arrays.append(values := left[..., None] * core.toarray() * right)
        _, error, rtol = core.accuracy.scaled(scaled.largest)
        accuracies.append(DenseMatrix(values, False, error, rtol).accuracy)
    worst_case, values = worst_case_of(accuracies), operation(*arrays)
    if hermitian:
        values = values / 2 + adjoint(values) / 2
    return DenseMatrix(
        values, hermitian, worst_case.error + recompression_tolerance(worst_case), worst_case.rtol
    )


def absorb_scalings(scaled: DiagonallyScaled) -> Matrix:
    """Return a scaled matrix as one matrix."""
    left, core, right = scaled
    hermitian = core.hermitian and np.array_equal(left, right.conj())

    def attempt(step: Step) -> Matrix:
        if step is Algorithm.UNEVALUATED:
            return Unevaluated([scaled.factors()], hermitian)
        if step is Algorithm.DENSE:
            return _densely(np.asarray, worst_case_of_sum, [scaled], hermitian)
        tree = _operand_tree(core)
        with serial_blas():
            return scaled._replace(core=tree).as_tree(COMBINING)

    return _plan_for(scaled).run(attempt)


def _plan_for(*operands: DiagonallyScaled) -> Plan:
    cores = [operand.core for operand in operands]
    any_fft, treeless = any(c.method == "fft" for c in cores), any(c.treeless for c in cores)
    return selector.combination(cores[0].n, any_fft=any_fft, treeless=treeless)


def _stays_unevaluated(a: DiagonallyScaled, b: DiagonallyScaled) -> bool:
    plan = _plan_for(a, b)
    return plan.steps == (Algorithm.UNEVALUATED,) and bool(plan.choice())


def leaves_nest(cores: Sequence[Matrix]) -> bool:
    """Return whether the leaves nest, for those of some matrices without gaps that are trees."""
    sizes = [core.data.hss.levels[0][0].size for core in cores if isinstance(core, TreeMatrix)]
    return len({size // (size & -size) for size in sizes}) <= 1 or max(sizes) == cores[0].n


def _on_one_tree(
    a: DiagonallyScaled, b: DiagonallyScaled
) -> tuple[DiagonallyScaled, DiagonallyScaled] | None:
    """Return the two on one tree, node for node, or None if they are to be combined densely."""
    plan = _plan_for(a, b)

    def attempt(step: Step) -> tuple[DiagonallyScaled, DiagonallyScaled] | None:
        if step is Algorithm.DENSE:
            return None
        return _aligned(a, b, may_decline=Algorithm.DENSE in plan.steps)

    return plan.run(attempt)


def _aligned(
    a: DiagonallyScaled, b: DiagonallyScaled, may_decline: bool
) -> tuple[DiagonallyScaled, DiagonallyScaled]:
    if isinstance(a.core, BandedMatrix) and not isinstance(b.core, BandedMatrix):
        return _aligned(b, a, may_decline)[::-1]
    first = _operand_tree(a.core)
    second = (
        b.core.on_tree_of(first.data) if isinstance(b.core, BandedMatrix) else _operand_tree(b.core)
    )
    with serial_blas():
        matrices = first.data, second.data
        aligned = _with_equal_gaps(*matrices) or on_one_tree(*matrices)

    def moved(scaled: DiagonallyScaled, tree: TreeMatrix, matrix: ModifiedHSS) -> DiagonallyScaled:
        block_size = tree.hss_block_size * (matrix.keep is tree.data.keep)  # else it is gathered
        return scaled._replace(core=TreeMatrix(matrix, tree.accuracy, block_size))

    if aligned is not None:
        return moved(a, first, aligned[0]), moved(b, second, aligned[1])
    if may_decline:
        raise Declined("the operands have different gaps, or leaves that do not nest")
    cause = "different gaps; restrict the result instead, or both from one size with the same mask"
    if first.data.keep is None and second.data.keep is None:
        cause = "leaves that do not nest; give from_proxy_points leaves of a power of two"
    raise CompressionError(
        f"the operands cannot share a tree, since they have {cause}. {_WHAT_STILL_WORKS}"
    )


def _operand_tree(core: Matrix) -> TreeMatrix:
    try:
        return tree_of(core, COMBINING)
    except CompressionError as refusal:
        raise CompressionError(f"{refusal} {_WHAT_STILL_WORKS}") from None


def _with_equal_gaps(a: ModifiedHSS, b: ModifiedHSS) -> tuple[ModifiedHSS, ModifiedHSS] | None:
    """Align two matrices that have the same gaps, which can then stay outside shared generators."""
    if a.keep is None or b.keep is None or not np.array_equal(a.keep, b.keep):
        return None
    pair = on_one_tree(ModifiedHSS(a.hss, False), ModifiedHSS(b.hss, False))
    if pair is None:
        return None
    return replace(a, hss=pair[0].hss), replace(b, hss=pair[1].hss)
