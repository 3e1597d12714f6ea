"""The sum or the product of two matrices as one: a recompressed tree, or else a dense array."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hssop._algebra import forms
from hssop._algebra.banded import Banded
from hssop._algebra.composite import of_product, of_sum, recompressed, tolerance
from hssop._algebra.parts import Parts
from hssop._algebra.recompress import recompress
from hssop._apply.product import Multiplier
from hssop._backend import Backend
from hssop._core.accuracy import Accuracy
from hssop._core.blas import serial_blas
from hssop._core.errors import CompressionError
from hssop._core.form import EPS, Array, Form, Run, adjoint
from hssop._core.matrix import Matrix
from hssop._factor.align import absorbed, on_one_tree, with_same_kinds
from hssop._factor.factors import estimate_norm
from hssop._fft.dense import Dense
from hssop._fft.stable import QUICKLY_DENSE
from hssop._tree import Tree

WANTED_BY = "combining an operand with others"
_STILL = "Products with the result still work, and so do SciPy's iterative solvers."
_CANCELLED = 16  # a sum that is so much smaller than its terms may need fewer of their bases


def add(a: Parts, b: Parts, hermitian: bool) -> Backend:
    """Their cores have no vector diagonal. ``hermitian`` promises that the sum is."""
    if (pair := _on_one_tree(a, b)) is None:
        return _densely(np.add, of_sum, [a, b], hermitian)
    with serial_blas():
        total, common = _side_by_side(*pair, hermitian)
        form, hermitian, gross = total.matrix.form, total.hermitian, total.accuracy
        if all(common) and (not hermitian or all(run.one_basis for run in form.runs())):
            form = form.map(Run.hermitian_part) if hermitian else form
            norm = estimate_norm(Multiplier(Matrix(form, hermitian)))
            if _CANCELLED * norm > gross.norm:
                accuracy = Accuracy(norm, gross.error + EPS * gross.norm, gross.rtol)
                return Tree(replace(total.matrix, form=form), accuracy, total.form_is_toeplitz)
        if common.rows and not (common.columns or hermitian):
            return _recompressed(total.adjoint().tree(WANTED_BY), columns=False).adjoint()
        return _recompressed(total, columns=common.rows or not common.columns)


def _side_by_side(a: Parts, b: Parts, hermitian: bool) -> tuple[Tree, forms.Common]:
    """The exact sum. If it is marked as Hermitian, its form is not yet so."""
    trees = x, y = a.tree(WANTED_BY), b.tree(WANTED_BY)
    toeplitz, both = x.form_is_toeplitz and y.form_is_toeplitz, x.hermitian and y.hermitian
    masked = hermitian and not (toeplitz or both)  # at the gaps it may be anything
    pair = _alike(*(absorbed(tree.matrix) if masked else tree.matrix.form for tree in trees))
    form = forms.add(*pair, common := forms.Common.of(*pair))
    matrix = Matrix(form, hermitian or both, x.matrix.keep)
    return Tree(matrix, of_sum([x.accuracy, y.accuracy]), toeplitz), common


def _recompressed(exact: Tree, columns: bool = True) -> Tree:
    """Its accuracy has the sum or the product of its operands' norms."""
    matrix, gross, toeplitz = exact.matrix, exact.accuracy, exact.form_is_toeplitz
    form, norm = recompress(matrix.form, tolerance(gross), exact.hermitian, toeplitz, columns)
    return Tree(replace(matrix, form=form), recompressed(gross, norm), toeplitz)


def multiply(a: Parts, b: Parts, hermitian: bool) -> Backend:
    """``hermitian`` promises that the product is."""
    if (pair := _on_one_tree(a, b)) is None:
        return _densely(np.matmul, of_product, [a, b], hermitian)
    with serial_blas():
        trees = [parts.tree(WANTED_BY) for parts in pair]
        gross = of_product([tree.accuracy._replace(norm=tree.magnitude) for tree in trees])
        form = forms.multiply(*_alike(*(absorbed(tree.matrix) for tree in trees)))
        return _recompressed(Tree(Matrix(form, hermitian, trees[0].matrix.keep), gross))


def _alike(a: Form, b: Form) -> tuple[Form, Form]:
    return with_same_kinds(a.promoted(b.dtype), b.promoted(a.dtype))


def _densely(
    operation: Callable[..., Array],
    gross_of: Callable[[list[Accuracy]], Accuracy],
    operands: list[Parts],
    hermitian: bool,
) -> Dense:
    arrays, accuracies = [], []
    for parts in operands:
        left, core, right = parts
        with np.errstate(all="ignore"):
            arrays.append(values := left[..., None] * core.toarray() * right)
        _, error, rtol = core.accuracy.scaled(parts.largest)
        accuracies.append(Dense(values, False, error, rtol).accuracy)
    gross, values = gross_of(accuracies), operation(*arrays)
    if hermitian:
        values = values / 2 + adjoint(values) / 2
    return Dense(values, hermitian, gross.error + tolerance(gross), gross.rtol)


def with_sides(parts: Parts) -> Backend:
    """As one matrix."""
    left, core, right = parts
    if core.n <= QUICKLY_DENSE and core.method == "fft":
        hermitian = core.hermitian and np.array_equal(left, right.conj())
        return _densely(np.asarray, of_sum, [parts], hermitian)
    parts = parts._replace(core=_tree(core))
    with serial_blas():
        return parts.tree(WANTED_BY)


def nest(cores: Sequence[Backend]) -> bool:
    """Whether the leaves of those that are trees nest. They have no gaps."""
    sizes = [core.matrix.form.levels[0][0].size for core in cores if isinstance(core, Tree)]
    return len({size // (size & -size) for size in sizes}) <= 1 or max(sizes) == cores[0].n


def _on_one_tree(a: Parts, b: Parts) -> tuple[Parts, Parts] | None:
    """With plain forms, node for node; or None if they are small, and better off dense."""
    small = a.core.n <= QUICKLY_DENSE
    if not a.core.n or (small and "fft" in (a.core.method, b.core.method)):
        return None
    if isinstance(a.core, Banded) and not isinstance(b.core, Banded):
        pair = _on_one_tree(b, a)
        return pair and (pair[1], pair[0])
    first = _tree(a.core)
    second = b.core.on_tree_of(first.matrix) if isinstance(b.core, Banded) else _tree(b.core)
    with serial_blas():
        matrices = first.matrix, second.matrix
        aligned = _with_equal_gaps(*matrices) or on_one_tree(*matrices)

    def moved(parts: Parts, tree: Tree, matrix: Matrix) -> Parts:
        toeplitz = tree.form_is_toeplitz and matrix.keep is tree.matrix.keep  # else it is gathered
        return parts._replace(core=Tree(matrix, tree.accuracy, toeplitz))

    if aligned is not None:
        return moved(a, first, aligned[0]), moved(b, second, aligned[1])
    if small:
        return None
    cause = "different gaps; restrict the result instead, or both from one size with the same mask"
    if first.matrix.keep is None and second.matrix.keep is None:
        cause = "leaves that do not nest; give from_proxy_points leaves of a power of two"
    raise CompressionError(f"the operands cannot share a tree, since they have {cause}. {_STILL}")


def _tree(core: Backend) -> Tree:
    try:
        return core.tree(WANTED_BY)
    except CompressionError as refusal:
        raise CompressionError(f"{refusal} {_STILL}") from None


def _with_equal_gaps(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix] | None:
    """Gaps that the two have in common stay outside their forms, which may then stay shared."""
    if a.keep is None or b.keep is None or not np.array_equal(a.keep, b.keep):
        return None
    pair = on_one_tree(Matrix(a.form, False), Matrix(b.form, False))
    if pair is None:
        return None
    return replace(a, form=pair[0].form), replace(b, form=pair[1].form)
