"""The entries of a Toeplitz matrix, from a caller's arrays or kernels."""

from typing import Any

import numpy as np

from hssop._entries.entries import MAX_N, TABULATED, BlockProducts, Entries
from hssop._entries.evaluate import evaluate
from hssop._entries.kernel import (
    evaluate_exact,
    is_exact,
    is_known_semidefinite,
    is_known_smooth,
    narrow_features,
)
from hssop._entries.pair import split_column_and_row
from hssop._fft.convolution import Convolution
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array, last_nonzero
from hssop._runtime.errors import OutOfRangeError

# Few lags of a known smooth kernel are ever read, so its table need only cover the largest leaf.
_TABULATED_IF_SMOOTH = 8192
# So does that of an array that is zero past this lag, whose tree is then checked as a kernel's is.
_NARROW = 128
_NEAR = 8  # compression reads every lag up to this


class ToeplitzEntries(Entries):
    """The two triangles are ``c(k)`` and ``conj(r(k))``, and a position is just a lag."""

    def __init__(self, c_or_cr: Any, n: Any, t0: Any, precision: float = EPS) -> None:
        given = dict(zip("cr", split_column_and_row(c_or_cr, takes_kernels=True), strict=False))
        self.precision = precision  # of the coarsest type among the values
        self._kernels = {name: values for name, values in given.items() if callable(values)}
        arrays = {
            name: self._read(given[name], name) for name in given if name not in self._kernels
        }
        self.n = _order(n, arrays)
        self.from_arrays = not self._kernels
        self.exact = all(map(is_exact, given.values()))
        self.known_smooth = all(map(is_known_smooth, given.values()))
        self.known_semidefinite = t0 is None and is_known_semidefinite(c_or_cr)
        known = self.n
        if known > TABULATED and not arrays:
            known = 1 + (_TABULATED_IF_SMOOTH if self.known_smooth else TABULATED)
        elif known > 2 * TABULATED and not self._kernels:
            narrow = max(map(last_nonzero, arrays.values())) <= _NARROW
            known = 1 + _TABULATED_IF_SMOOTH if narrow else known

        triangles = []
        for name in given:
            first = 0 if name == "c" and t0 is None else 1
            if name in arrays:
                values = arrays[name][first:known]
            else:
                values = self._evaluate(name, np.arange(first, known, dtype=np.float64))
            _require_finite(values, first, name)
            triangles.append(values)
        if t0 is not None:
            triangles[0] = np.concatenate([[checks.as_scalar(t0, "t0")], triangles[0]])
        if len(triangles) == 2:
            triangles[1] = np.concatenate([triangles[0][:1], triangles[1]]).conj()
        if (
            (known == self.n or not self._kernels)
            and len(triangles) == 2
            and np.array_equal(triangles[0][1:], triangles[1][1:])
        ):
            triangles = [triangles[0].astype(np.result_type(*triangles))]
        super().__init__(self.n, np.array(triangles), precision=self.precision)

    def jumps(self, least: float) -> tuple[int, ...]:
        """Return the edges of a band, unless they are among the lags that are always read."""
        if self.known_smooth or self.table[:, -1].all():
            return ()
        edges = ((row, last_nonzero(row)) for row in self.table)
        return tuple({w for row, w in edges if _NEAR < w < len(row) - 1 and abs(row[w]) > least})

    def suspect_lags(self, below: int) -> list[range]:
        """Add the lags around any peak that a kernel knows of, or skip all if it has none."""
        peaks = [narrow_features(kernel) for kernel in self._kernels.values()]
        if self.table.shape[1] == self.n or all(own == () for own in peaks):
            return []
        spans = [range(min(below, self.n))]
        for peak in sorted({round(lag) for own in peaks for lag in own or ()}):
            start = max(peak - TABULATED // 2, spans[-1].stop)
            spans.append(range(start, max(start, min(peak + TABULATED // 2, self.n))))
        return spans

    def _beyond_table(self, triangle: int, positions: Array) -> Array:
        if not self._kernels:
            return np.zeros(len(positions))
        name, lags = "cr"[triangle], positions
        found = self._evaluate(name, lags)
        if checks.first_not_finite(found) is not None:
            self._refuse_from(name, int(lags[~np.isfinite(found)].min()))
        if found.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"{name} returned real values at short lags and complex ones at long "
                "lags; make it return complex values throughout"
            )
        self._nonzero_beyond[triangle] = self._nonzero_beyond[triangle] or bool(found.any())
        return found if name == "c" else found.conj()

    def leading_products(self, size: int) -> BlockProducts:
        columns = self.table
        if columns.shape[1] != size:
            self.fill_lags(columns := np.empty((len(columns), size), self.dtype), 0)
        matrix = Convolution.of_toeplitz(columns)
        return matrix.matmat, matrix.rmatmat

    def corner_products(self, size: int) -> list[BlockProducts]:
        values = np.empty((len(self.table), 2 * size - 1), self.dtype)
        self.fill_lags(values, self.n - values.shape[1])
        columns = (np.stack([own[size - 1 :], own[size - 1 :: -1].conj()]) for own in values)
        return [(each.matmat, each.rmatmat) for each in map(Convolution.of_toeplitz, columns)]

    def diagonal_block(self, size: int) -> Array:
        both = np.concatenate([self.table[0, size - 1 :: -1], self.table[-1, 1:size].conj()])
        step = both.itemsize
        return np.ndarray((size, size), both.dtype, both, step * (size - 1), (-step, step)).copy()

    def _refuse_from(self, name: str, bad: int) -> None:
        """Bisect from the table's end to a lag where the kernel stops being finite, and name it."""
        good = self.table.shape[1] - 1
        while bad - good > 1:
            middle = (good + bad) // 2
            finite = np.isfinite(self._evaluate(name, np.array([middle, middle]))).all()
            good, bad = (middle, bad) if finite else (good, middle)
        raise OutOfRangeError(f"{name} must be finite, but is not at lag {bad}")

    def _read(self, values: Any, name: str) -> Array:
        array = checks.as_array(values, name)
        if array.dtype.kind in "fc":
            self.precision = max(self.precision, float(np.finfo(array.dtype).eps))
        return checks.as_numbers(array, name)

    def _evaluate(self, name: str, lags: Array) -> Array:
        if self.exact:  # it is our own code, so its result needs no checks
            return evaluate_exact(self._kernels[name], lags)
        values = evaluate(self._kernels[name], lags, name)
        return self._read(values, f"the result of the kernel {name}")


def _require_finite(values: Array, first: int, name: str) -> None:
    if (index := checks.first_not_finite(values)) is not None:
        lag = first + index[0]
        hint = "; pass the diagonal value as t0" if lag == 0 else ""
        raise OutOfRangeError(f"{name} must be finite, but is {values[index]} at lag {lag}{hint}")


def _order(n: Any, arrays: dict[str, Array]) -> int:
    if n is None and not arrays:
        raise TypeError("n is required when c_or_cr is a kernel")
    order = None if n is None else checks.as_integer(n, "n", 1, MAX_N)
    for name, array in arrays.items():
        if array.ndim != 1 or not array.size:
            raise ValueError(f"{name} must be a kernel or a nonempty 1-D array, not {array.shape}")
        if order not in (None, len(array)):
            source = "c has" if n is None else "n is"
            raise ValueError(f"{name} has {len(array)} entries, but {source} {order}")
        order = len(array)
    return int(order or 0)
