"""The functions for one call: SciPy's two, the solve for blocks, and least squares."""

import os
from typing import Any

from hssop._one_shot.broadcast import BroadcastSystems
from hssop._one_shot.least_squares import fit_systems
from hssop._one_shot.multiply import multiply_systems
from hssop._one_shot.solve import solve_systems
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.threads import limited_to
from hssop._solvers.least_squares import as_damp


def solve_toeplitz(
    c_or_cr: Any, b: Any, check_finite: bool = True, *, singular: str = "raise"
) -> Array:
    """Solve ``T @ x = b`` for any invertible Toeplitz ``T``, as `scipy.linalg.solve_toeplitz`.

    The backward error is below 1e-12, and as a rule is rounding. It takes O(n²) for a small matrix,
    O(n log² n) for a large one, and O(n log n) if that is smooth. Batches run on all cores. To
    solve with one matrix again and again, keep a `ToeplitzHSSOperator`.

    Parameters
    ----------
    c_or_cr : array_like of shape (..., n), or a tuple of two
        The first column ``c``, or ``(c, r)`` with the first row. Without ``r`` the row is
        ``conj(c)``; ``r[..., 0]`` is ignored.
    b : array_like, shape (n,) or (..., n, k)
        The leading axes of ``c``, ``r`` and ``b`` are a batch, and broadcast.
    check_finite : bool, default True
        Whether NaN or infinity in the input raises `ValueError`. Otherwise it gives NaN.
    singular : {"raise", "nan"}, default "raise"
        With ``"nan"``, a matrix for which there is no finite answer gives NaN instead of an error,
        and the rest of the batch is solved.

    Returns
    -------
    ndarray, shape (..., n) or (..., n, k)
        Of complex128 if any input is complex, and else of float64.

    Raises
    ------
    LinAlgError
        If there is no finite answer: elimination finds the matrix exactly singular, or overflows.

    Warns
    -----
    LinAlgWarning
        If the matrix is singular to working precision.

    Examples
    --------
    >>> solve_toeplitz([2, 1], [4, 5])
    array([1., 2.])
    >>> solve_toeplitz([[2, 1], [0, 1]], [4, 5])  # a batch; SciPy refuses its second matrix
    array([[1., 2.],
           [5., 4.]])
    """
    raises, systems = _raises(singular), BroadcastSystems(c_or_cr, b, "b", check_finite)
    if systems.rows != systems.columns:
        raise ValueError(
            f"incompatible dimensions: the matrix must be square, but c has {systems.rows} entries "
            f"and r has {systems.columns}; lstsq_toeplitz takes any shape"
        )
    return systems.restore(solve_systems(systems, raises))


def solve_block_toeplitz(
    c_or_cr: Any, b: Any, check_finite: bool = True, *, singular: str = "raise"
) -> Array:
    """Solve ``T @ x = b`` for any invertible block Toeplitz ``T``.

    It is `solve_toeplitz` for blocks, with the same accuracy, errors and warnings. It takes
    O(q³ n²) for a short system and O(q³ n log² n) for a long one. To solve with one matrix again
    and again, keep a `BlockToeplitzOperator`.

    Parameters
    ----------
    c_or_cr : array_like of shape (..., n, q, q), or a tuple of two
        The first block column ``c``, or ``(c, r)`` with the first block row. Block ``(i, j)`` is
        ``c[i - j]`` on and below the diagonal, and ``r[j - i]`` above it. Without ``r``, ``r[k]``
        is the conjugate transpose of ``c[k]``.
    b : array_like, shape (n * q,) or (..., n * q, k)
        Row ``t * q + a`` is channel ``a`` at time ``t``. The leading axes of ``c``, ``r`` and ``b``
        are a batch, and broadcast.
    check_finite, singular
        As for `solve_toeplitz`.

    Returns
    -------
    ndarray, shape (..., n * q) or (..., n * q, k)

    Raises
    ------
    LinAlgError
        If there is no finite answer, as when a channel is silent or two are equal.

    Examples
    --------
    >>> c = [[[4, 1], [1, 3]], [[1, 2], [0, 1]]]
    >>> solve_block_toeplitz(c, [9, 17, 21, 17]).round(12)
    array([1., 2., 3., 4.])
    """
    raises = _raises(singular)
    systems = BroadcastSystems(c_or_cr, b, "b", check_finite, blocks=True)
    return systems.restore(solve_systems(systems, raises))


def lstsq_toeplitz(c_or_cr: Any, b: Any, damp: float = 0.0) -> Array:
    """The shortest ``x`` that minimizes ``‖T x - b‖² + damp² ‖x‖²``, for a Toeplitz ``T``.

    It is `HSSOperator.lstsq` in one call, with the same accuracy, errors and warnings.

    Parameters
    ----------
    c_or_cr : array_like of shape (..., m), or a tuple of it and one of shape (..., n)
        As for `solve_toeplitz`, but the row may have another length.
    b : array_like, shape (m,) or (..., m, k)
        The leading axes of ``c``, ``r`` and ``b`` are a batch, and broadcast.
    damp : float, default 0
        Tikhonov's parameter, as in `scipy.sparse.linalg.lsqr`.

    Returns
    -------
    ndarray, shape (..., n) or (..., n, k)
        Of complex128 if any input is complex, and else of float64.

    Examples
    --------
    >>> lstsq_toeplitz(([1, 2, 3], [1, 0]), [2, 5, 8]).round(12)
    array([2., 1.])
    """
    damp, systems = as_damp(damp), BroadcastSystems(c_or_cr, b, "b", True, images=True)
    return systems.restore(fit_systems(systems, damp))


def _raises(singular: Any) -> bool:
    if not (isinstance(singular, str) and singular in ("raise", "nan")):
        raise ValueError(f"singular must be 'raise' or 'nan', not {singular!r}")
    return singular == "raise"


def matmul_toeplitz(
    c_or_cr: Any, x: Any, check_finite: bool = False, workers: int | None = None
) -> Array:
    """``T @ x`` for a Toeplitz ``T`` of any shape, as `scipy.linalg.matmul_toeplitz`.

    It is good to rounding, relative to ``‖T‖ ‖x‖``, and takes O((m + n) log(m + n)) a column.

    Parameters
    ----------
    c_or_cr : array_like of shape (..., m), or a tuple of it and one of shape (..., n)
        As for `solve_toeplitz`, but the row may have another length.
    x : array_like, shape (n,) or (..., n, k)
    check_finite : bool, default False
        Whether NaN or infinity in the input raises `ValueError`. Otherwise it spreads.
    workers : int, optional
        The most threads to use; a negative number counts back from `os.cpu_count`, with -1 for
        all. By default, all.

    Returns
    -------
    ndarray, shape (..., m) or (..., m, k)
        Of complex128 if any input is complex, and else of float64.

    Examples
    --------
    >>> matmul_toeplitz(([1, 2], [1, 3, 4]), [1, 0, -1])
    array([-3., -1.])
    """
    systems = BroadcastSystems(c_or_cr, x, "x", check_finite)
    if workers is None:
        return systems.restore(multiply_systems(systems))
    cores = os.cpu_count() or 1
    if not (workers := checks.as_integer(workers, "workers", -cores, 2**63)):
        raise ValueError("workers must not be zero")
    with limited_to(workers if workers > 0 else cores + 1 + workers):
        return systems.restore(multiply_systems(systems))
