"""`ToeplitzHSSOperator`, which turns a caller's arguments into a matrix."""

from typing import Any, Self

from hssop._entries.block_entries import entries_of
from hssop._entries.given import given_scalars
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.leaves import MAX_LEAF
from hssop._hss.build.options import CHECK_LAGS, MAX_RANK, RTOL, TreeOptions
from hssop._hss.build.published import build_published
from hssop._matrices.tree import TreeMatrix
from hssop._operators.shift_invariant import ShiftInvariantOperator
from hssop._runtime import checks
from hssop._runtime.blas import serial_blas
from hssop._solvers.deferred import DeferredBand
from hssop._solvers.rectangles import represent_rectangle
from hssop._solvers.representation import as_method, represent

_HIGHEST_RANK = 4096
_ANY_LAG = 2**64


class ToeplitzHSSOperator(ShiftInvariantOperator):
    """Any Toeplitz matrix: as a tree if its kernel is smooth, and else as it is, for FFTs.

    The tree is an HSS form with one set of generators for each level. From a kernel it is built in
    polylog time and memory. It checks itself: an array in full, a kernel at every lag below
    ``check_lags`` and at random lags beyond.

    Parameters
    ----------
    c_or_cr : array_like, callable, or a tuple of two
        The first column ``c``, or ``(c, r)`` with the first row, as in
        `scipy.linalg.solve_toeplitz`. Without ``r`` the row is ``conj(c)``; ``r[0]`` is ignored.
        With different lengths they make a rectangle, as in `scipy.linalg.toeplitz`.
        A callable is a kernel: it maps a 1-D float64 array of whole lags in ``[0, n - 1]``, or one
        such lag, to as many values.
    n : int or (int, int), optional
        The order, from 1 to 2**50, or ``(rows, columns)``. Needed with kernels only.
    t0 : number, optional
        The diagonal value. With it the kernel is never called at lag 0.
    rtol : float, default 1e-12
        The relative 2-norm error allowed, and a solve's backward error, between 0 and 1. It is
        raised to 16 roundings of the input's own type.
    leaf_size : int, optional
        The most rows in a leaf, from 1 to 4096; rounded down to a power of two, so that any two
        trees nest. By default, whatever makes products fastest.
    max_rank : int, default 1024
        The largest rank to try, from 1 to 4096.
    method : {"auto", "hss", "fft"}, default "auto"
        ``"hss"`` is the tree, or a refusal. ``"fft"`` keeps the column and row, with no
        approximation: O(n) memory, and solves in O(n log² n). ``"auto"`` takes the tree where a low
        rank reaches ``rtol``; else ``"fft"``, if that fits in memory; else the tree at any rank.
        A rectangle's tree is that of a square around it, so it reads both kernels as far as the
        longer side. For a rectangle of arrays, ``"auto"`` is ``"fft"``.
    check_lags : int, default 2**22
        A tree is compared with its kernel at every lag below this, or below 65,536 if that is more,
        for about the cost of evaluating the kernel there. A narrow feature beyond it can be missed.
        Kernels from `hssop.kernels` that cannot hide one skip this.

    Raises
    ------
    CompressionError
        If it must be a tree, and none within ``max_rank`` reaches ``rtol`` or 1e-5.
    MemoryError
        If ``method="fft"`` would not fit.

    Warns
    -----
    AccuracyWarning
        If a tree reaches 1e-5 but not ``rtol``, as when the values are noisy.

    References
    ----------
    M. Lepilov and J. Xia, *Accuracy Analysis of the Proxy Point Method with Applications to Some
    Toeplitz Matrices*.

    Examples
    --------
    >>> import numpy as np
    >>> T = ToeplitzHSSOperator(lambda k: (1 + k) ** -0.4, n=100_000)
    >>> x = np.ones(100_000)
    >>> np.allclose(T.solve(T @ x), x)
    True
    >>> T.method, ToeplitzHSSOperator(np.random.default_rng(0).random(1000)).method
    ('hss', 'fft')
    """

    def __init__(
        self,
        c_or_cr: Any,
        n: int | float | tuple[int, int] | None = None,
        *,
        t0: complex | None = None,
        rtol: float = RTOL,
        leaf_size: int | None = None,
        max_rank: int = MAX_RANK,
        method: str = "auto",
        check_lags: int | float = CHECK_LAGS,
    ) -> None:
        rtol = checks.as_between(rtol, "rtol", 0, 1)
        max_rank = checks.as_integer(max_rank, "max_rank", 1, _HIGHEST_RANK)
        if leaf_size is not None:
            leaf_size = checks.as_integer(leaf_size, "leaf_size", 1, MAX_LEAF)
        method = as_method(method)
        check_lags = _as_check_lags(check_lags)
        options = TreeOptions(rtol, leaf_size, max_rank, check_lags)
        if not (given := given_scalars(c_or_cr, n, t0)).square:
            self._set_matrix(represent_rectangle(given, options, method), type(self))
            return
        entries = entries_of(given)
        assert isinstance(entries, ToeplitzEntries)
        matrix = DeferredBand.of(entries, options, method) or represent(entries, options, method)
        self._set_matrix(matrix, type(self))

    @classmethod
    def from_proxy_points(
        cls,
        c_or_cr: Any,
        n: int | float | None = None,
        *,
        levels: int,
        points: int,
        rank: int,
        t0: complex | None = None,
        check_lags: int | float = CHECK_LAGS,
    ) -> Self:
        """The construction as published: bases that depend on no kernel, and no recompression.

        It never refuses a kernel and never warns, so read `error_estimate`.

        Parameters
        ----------
        c_or_cr, n, t0, check_lags
            As for the constructor.
        levels : int
            The tree has ``2**levels`` leaves. That must divide ``n``, leaving at most 8192 rows.
        points : int
            The proxy points on each node's circle, at most 4096.
        rank : int
            The rows kept of each node's middle half, at most ``points``. Fewer are kept where
            the proxy matrix has a lower numerical rank.

        Examples
        --------
        >>> cauchy = lambda k: 1 / k
        >>> T = ToeplitzHSSOperator.from_proxy_points(
        ...     cauchy, 1024, levels=3, points=32, rank=20, t0=0
        ... )
        >>> T.ranks, T.error_estimate < 1e-9
        ((84, 104, 124), True)
        """
        levels = checks.as_integer(levels, "levels", 0, 50)
        points = checks.as_integer(points, "points", 1, _HIGHEST_RANK)
        rank = checks.as_integer(rank, "rank", 1, points)
        check_lags = _as_check_lags(check_lags)
        entries = ToeplitzEntries(c_or_cr, n, t0)
        if entries.n % 2**levels:
            raise ValueError(f"2**levels must divide n, but levels={levels} and n={entries.n}")
        if entries.n >> levels > 2 * MAX_LEAF:
            raise ValueError(
                f"levels={levels} leaves {entries.n >> levels} rows in a leaf; "
                f"the most is {2 * MAX_LEAF}"
            )
        with serial_blas():
            compressed = build_published(entries, levels, points, rank, check_lags)
            tree = TreeMatrix.from_compressed(compressed, entries, RTOL)
        operator = cls.__new__(cls)
        operator._set_matrix(tree, cls)
        return operator


def _as_check_lags(value: Any) -> int:
    if isinstance(value, float) and value > _ANY_LAG:  # infinity asks for every lag
        return _ANY_LAG
    return checks.as_integer(value, "check_lags", 0, _ANY_LAG)
