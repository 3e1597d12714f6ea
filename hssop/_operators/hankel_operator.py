"""`HankelOperator`, which is a Toeplitz matrix with its columns reversed."""

from typing import Any

import numpy as np

from hssop._entries.block_entries import entries_of
from hssop._entries.given import given_scalars
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._matrices.submatrix import Submatrix
from hssop._operators.hss_operator import HSSOperator
from hssop._operators.linear import ProductOperator
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._solvers.rectangles import represent_rectangle
from hssop._solvers.representation import as_method, represent


class HankelOperator(HSSOperator):
    """Any Hankel matrix, square or not, as `scipy.linalg.hankel` makes it.

    It is stored as the Toeplitz matrix that has its columns in reverse order, and costs what that
    does to multiply, to solve and to factor. A real square one is symmetric.

    Parameters
    ----------
    c : array_like, shape (m,)
        The first column.
    r : array_like, shape (n,), optional
        The last row; ``r[0]`` is ignored. By default it is as long as ``c``, and zero.
    rtol, method
        As for `ToeplitzHSSOperator`, and they apply to that Toeplitz matrix.

    Examples
    --------
    >>> H = HankelOperator([1, 2], [2, 3, 5])
    >>> H.toarray()
    array([[1., 2., 3.],
           [2., 3., 5.]])
    >>> HankelOperator([1, 2], [2, 3]).solve([5, 8])
    array([1., 2.])
    """

    def __init__(self, c: Any, r: Any = None, *, rtol: float = RTOL, method: str = "auto") -> None:
        options, method = TreeOptions(checks.as_between(rtol, "rtol", 0, 1)), as_method(method)
        c = _read(c, "c", 0)
        r = np.zeros_like(c) if r is None else _read(r, "r", 1)
        values = np.concatenate([c, r[1:]])
        given = given_scalars((values[len(r) - 1 :], values[len(r) - 1 :: -1]), None, None)
        if given.square:
            toeplitz = represent(entries_of(given), options, method)
        else:
            toeplitz = represent_rectangle(given, options, method)
        self._set_matrix(Submatrix.with_reversed_columns(toeplitz), HSSOperator)

    def _class_for(self, matrix: Matrix) -> type[ProductOperator]:
        return type(self) if isinstance(matrix, Submatrix) and matrix.hankel else HSSOperator


def _read(given: Any, name: str, first: int) -> Array:
    """Check the entries from the ``first`` on. They keep their type, and so its precision."""
    if callable(given):
        raise TypeError(f"{name} must be an array; a Hankel matrix takes no kernel")
    array = checks.as_array(given, name)
    numbers = checks.as_numbers(array, name)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a nonempty 1-D array, not of shape {array.shape}")
    checks.require_finite(numbers[first:], name, first)
    return array if array.dtype.kind in "fc" else numbers
