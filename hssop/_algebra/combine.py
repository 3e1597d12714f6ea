"""The sum or the product of two matrices as one: a recompressed tree, or else a dense array."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hssop._algebra import forms
from hssop._algebra.banded import Banded
from hssop._algebra.composite import of_product, of_sum, recompressed, tolerance
from hssop._algebra.parts import ONE, Parts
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
    if (cores := _on_one_tree(a.core, b.core)) is None:
        gross = of_sum([_accuracy(parts.core).scaled(parts.largest) for parts in (a, b)])
        return _dense(lambda: _to_array(a) + _to_array(b), gross, hermitian)
    with serial_blas():
        total, common = _side_by_side(
            a._replace(core=cores[0]), b._replace(core=cores[1]), hermitian
        )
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


def multiply(a: Backend, middle: Array, b: Backend, hermitian: bool) -> Backend:
    """``a diag(middle) b``. ``hermitian`` promises that it is."""
    second = Parts(middle, b, ONE)
    if (cores := _on_one_tree(a, b)) is None:
        gross = of_product([_accuracy(a), _accuracy(b).scaled(second.largest)])
        return _dense(lambda: a.toarray() @ _to_array(second), gross, hermitian)
    with serial_blas():
        trees = cores[0], second._replace(core=cores[1]).tree(WANTED_BY)
        gross = of_product([_accuracy(tree) for tree in trees])
        form = forms.multiply(*_alike(*(absorbed(tree.matrix) for tree in trees)))
        return _recompressed(Tree(Matrix(form, hermitian, trees[0].matrix.keep), gross))


def _accuracy(core: Backend) -> Accuracy:
    return core.accuracy._replace(norm=core.magnitude)


def _alike(a: Form, b: Form) -> tuple[Form, Form]:
    return with_same_kinds(a.promoted(b.dtype), b.promoted(a.dtype))


def _to_array(parts: Parts) -> Array:
    return np.asarray(parts.left[..., None] * parts.core.toarray() * parts.right)


def _dense(make: Callable[[], Array], gross: Accuracy, hermitian: bool) -> Dense:
    error, values = gross.error + tolerance(gross), make()
    if hermitian:
        values = values / 2 + adjoint(values) / 2
    return Dense(values, hermitian, error, gross.rtol)


def weighed(parts: Parts) -> Backend:
    """With its sides worked in."""
    core = parts.core
    if core.n <= QUICKLY_DENSE and core.method == "fft":
        hermitian = core.hermitian and np.array_equal(parts.left, parts.right.conj())
        return _dense(lambda: _to_array(parts), _accuracy(core).scaled(parts.largest), hermitian)
    parts = parts._replace(core=_tree(core))
    with serial_blas():
        return parts.tree(WANTED_BY)


def nest(cores: Sequence[Backend]) -> bool:
    """Whether the leaves of those that are trees nest. They have no gaps."""
    sizes = [core.matrix.form.levels[0][0].size for core in cores if isinstance(core, Tree)]
    return len({size // (size & -size) for size in sizes}) <= 1 or max(sizes) == cores[0].n


def _on_one_tree(a: Backend, b: Backend) -> tuple[Tree, Tree] | None:
    """As plain forms, node for node; or None if they are small, and better off as dense arrays."""
    small = a.n <= QUICKLY_DENSE
    if not a.n or (small and "fft" in (a.method, b.method)):
        return None
    if isinstance(a, Banded) and not isinstance(b, Banded):
        pair = _on_one_tree(b, a)
        return pair and (pair[1], pair[0])
    first = _tree(a)
    second = b.on_tree_of(first.matrix) if isinstance(b, Banded) else _tree(b)
    matrices = first.matrix, second.matrix
    with serial_blas():
        aligned = _with_equal_gaps(*matrices) or on_one_tree(*matrices)
    if aligned is not None:
        first, second = (
            Tree(matrix, tree.accuracy, tree.form_is_toeplitz and matrix.form.shared)
            for matrix, tree in zip(aligned, (first, second), strict=True)
        )
        return first, second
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
