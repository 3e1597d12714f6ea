"""The entries of a Toeplitz matrix by lag, from arrays or kernels."""

import math
from typing import Any

import numpy as np

from hssop._core import checks
from hssop._core.evaluate import evaluate
from hssop._core.form import EPS, Array
from hssop._core.jit import jit
from hssop._core.kernel import evaluate_exact, is_exact, is_tame, peaks_of
from hssop._core.norm import max_abs

MAX_N = 2**50
TABULATED = 65_536  # a kernel is evaluated once, and kept, at every lag up to this,
_TAME = 8192  # or up to the largest leaf, if it is tame and goes further: few lags are ever read
_AT_ONCE = 16_384  # lags to a call, so that a kernel's temporaries stay in cache and are reused
_STEPS = np.arange(float(_AT_ONCE))


class Lags:
    """``c(k)`` and ``conj(r(k))``, the two *sides*, divided by the power of two ``scale``.

    There is one side if the second would equal the first away from lag 0.
    """

    def __init__(self, c_or_cr: Any, n: Any, t0: Any, precision: float = EPS) -> None:
        if isinstance(c_or_cr, tuple) and (len(c_or_cr) != 2 or np.isscalar(c_or_cr[0])):
            raise ValueError(
                "a tuple c_or_cr must be a pair (c, r) of arrays or kernels; "
                + (
                    "* and + repeat and join pairs, so scale or add each side instead"
                    if any(map(callable, c_or_cr[2:]))
                    else "pass a single column as a list or an array"
                )
            )
        given = dict(zip("cr", c_or_cr if isinstance(c_or_cr, tuple) else [c_or_cr], strict=False))
        self.precision = precision  # of the coarsest type among the values
        self._kernels = {name: side for name, side in given.items() if callable(side)}
        arrays = {
            name: self._read(given[name], name) for name in given if name not in self._kernels
        }
        self.n = _order(n, arrays)
        self.exact = all(map(is_exact, given.values()))
        self.tame = all(map(is_tame, given.values()))
        known = self.n
        if known > TABULATED and not arrays:
            known = 1 + (_TAME if self.tame else TABULATED)

        sides = []
        for name in given:
            first = 0 if name == "c" and t0 is None else 1
            if name in arrays:
                side = arrays[name][first:]
            else:
                side = self._evaluate(name, np.arange(first, known, dtype=np.float64))
            _require_finite(side, first, name)
            sides.append(side)
        if t0 is not None:
            sides[0] = np.concatenate([[checks.as_scalar(t0, "t0")], sides[0]])
        if len(sides) == 2:
            sides[1] = np.concatenate([sides[0][:1], sides[1]]).conj()
        if known == self.n and len(sides) == 2 and np.array_equal(sides[0][1:], sides[1][1:]):
            sides = [sides[0].astype(np.result_type(*sides))]
        table = np.array(sides)
        peak = max_abs(table)
        self.scale = math.ldexp(1.0, math.frexp(peak)[1] - 1)
        self.largest = peak / self.scale  # of the table
        if self.scale != 1:
            np.divide(table.view(np.float64), self.scale, out=table.view(np.float64))
        self.table: Array = table
        self.dtype = table.dtype
        self.hermitian = len(table) == 1 and not table[0, 0].imag

    def __call__(self, lags: Array) -> Array:
        """Each side at integer lags from 1 to ``n - 1``; the sides are the first axis."""
        values, flat = np.empty((len(self.table), lags.size), self.dtype), lags.ravel()
        places, far = np.empty(lags.size, np.int64), np.empty(lags.size)
        if count := look_up(self.table, flat, values, places, far):
            self.look_beyond(values, places[:count], far[:count])
        return values.reshape(len(values), *lags.shape)

    def look_beyond(self, values: Array, places: Array, far: Array) -> None:
        """Fill in the values that `look_up` has listed."""
        for side, name in zip(values, self._kernels, strict=True):
            for start in range(0, len(far), _AT_ONCE):
                piece = slice(start, start + _AT_ONCE)
                found = self._beyond_table(name, far[piece])
                side[places[piece]] = found if self.scale == 1 else found / self.scale

    def fill(self, sides: Array, start: int) -> None:
        """Write each side, from the lag ``start`` on, into the rows of ``sides``."""
        known = self.table[:, start : start + sides.shape[1]]
        sides[:, : known.shape[1]] = known
        for first in range(known.shape[1], sides.shape[1], _AT_ONCE):
            piece = sides[:, first : first + _AT_ONCE]
            lags = _STEPS[: piece.shape[1]] + (start + first)
            for side, name in zip(piece, self._kernels, strict=True):
                np.divide(self._beyond_table(name, lags), self.scale, out=side)

    def in_full(self) -> Array:
        """The sides at every lag, not scaled."""
        sides = np.empty((len(self.table), self.n), self.dtype)
        self.fill(sides, 0)
        sides *= self.scale
        return sides

    def suspect(self, below: int) -> list[range]:
        """Where the kernels may have a feature that sampling misses, in order.

        That is anywhere ``below`` a lag, and around any peak that a kernel knows of.
        """
        peaks = [peaks_of(kernel) for kernel in self._kernels.values()]
        if self.table.shape[1] == self.n or all(own == () for own in peaks):
            return []
        spans = [range(min(below, self.n))]
        for peak in sorted({round(lag) for own in peaks for lag in own or ()}):
            start = max(peak - TABULATED // 2, spans[-1].stop)
            spans.append(range(start, max(start, min(peak + TABULATED // 2, self.n))))
        return spans

    def _beyond_table(self, name: str, lags: Array) -> Array:
        found = self._evaluate(name, lags)
        if checks.first_not_finite(found) is not None:
            self._refuse_from(name, int(lags[~np.isfinite(found)].min()))
        if found.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"{name} returned real values at short lags and complex ones at long "
                "lags; make it return complex values throughout"
            )
        return found if name == "c" else found.conj()

    @staticmethod
    def require_finite_norm(norm: float) -> None:
        if not norm < np.inf:
            raise ValueError("the values of c_or_cr are so large that the matrix's norm overflows")

    def diagonal_block(self, size: int) -> Array:
        """The leading ``size × size`` block, which must lie within the table."""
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
        raise ValueError(f"{name} must be finite, but is not at lag {bad}")

    def _read(self, values: Any, name: str) -> Array:
        array = checks.as_array(values, name)
        if array.dtype.kind in "fc":
            self.precision = max(self.precision, float(np.finfo(array.dtype).eps))
        return checks.as_numbers(array, name)

    def _evaluate(self, name: str, lags: Array) -> Array:
        if self.exact:  # so it is our own code, which needs no watching
            return evaluate_exact(self._kernels[name], lags)
        values = evaluate(self._kernels[name], lags, name)
        return self._read(values, f"the result of the kernel {name}")


@jit
def look_up(table: Array, lags: Array, values: Array, places: Array, far: Array) -> int:
    """Copy the values that the table has. List the other lags, and return how many they are."""
    count, known = 0, np.uint64(table.shape[1])
    for side in range(len(table)):
        count = 0
        for i in range(len(lags)):
            if np.uint64(lags[i]) < known:
                values[side, i] = table[side, np.uint64(lags[i])]
            else:
                places[count], far[count] = i, lags[i]
                count += 1
    return count


def _require_finite(values: Array, first: int, name: str) -> None:
    if (index := checks.first_not_finite(values)) is not None:
        lag = first + index[0]
        hint = "; pass the diagonal value as t0" if lag == 0 else ""
        raise ValueError(f"{name} must be finite, but is {values[index]} at lag {lag}{hint}")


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
