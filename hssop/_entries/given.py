"""A caller's first block column and row, of any shape, as checked sources of blocks.

The entries of a scalar rectangle come the same way, as blocks of order 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hssop._entries.entries import MAX_N
from hssop._entries.evaluate import BLOCK_LAYOUT, Function, block_kernel, evaluate
from hssop._entries.pair import split_column_and_row
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.errors import OutOfRangeError

_AT_ONCE = 1 << 16  # the most entries that a kernel is asked for, unless one block has more

Source = Array | Callable[[Array], Array]  # the blocks at all lags, or a function that gives them


@dataclass(frozen=True)
class ScalarKernel:
    """A kernel of numbers as a source of blocks."""

    function: Function
    name: str

    def __call__(self, lags: Array) -> Array:
        return evaluate(self.function, lags, self.name)[:, None, None]


class GivenBlocks(NamedTuple):
    """The ``sources`` are named "c" and, unless it is the conjugate transpose of that, "r"."""

    sources: dict[str, Source]
    times: tuple[int, int]  # the blocks in a block column, and in a block row
    block_shape: tuple[int, int]
    t0: Any = None  # the diagonal, if it is given apart

    @property
    def shape(self) -> tuple[int, int]:
        return self.times[0] * self.block_shape[0], self.times[1] * self.block_shape[1]

    @property
    def square(self) -> bool:
        """Whether it has square blocks, and as many each way."""
        return self.times[0] == self.times[1] and self.block_shape[0] == self.block_shape[1]

    @property
    def from_kernels(self) -> bool:
        return all(map(callable, self.sources.values()))

    def at(self, name: str, lags: Array) -> tuple[Array, float]:
        """Return the blocks of "c" or "r" at increasing lags, and the precision of their type."""
        if name not in self.sources:
            blocks, precision = self.at("c", lags)
            return adjoint(blocks), precision
        return read_blocks(self.sources[name], name, lags, self.block_shape)

    def by_lag(self) -> tuple[Array, float]:
        """Return a new array of the blocks from the upper right corner to the lower left one."""
        apart = self.t0 is not None
        below, coarse = self.at("c", np.arange(int(apart), self.times[0]))
        above, other = self.at("r", np.arange(1, self.times[1]))
        diagonal = [np.full((1, 1, 1), checks.as_scalar(self.t0, "t0"))] if apart else []
        return np.concatenate([above[::-1], *diagonal, below]), max(coarse, other)

    def enclosing(self) -> "GivenBlocks":
        """Return a square matrix of square blocks that has this one's entries in its corner.

        A kernel goes on as it is. An array that mirrors the start of the other goes on as that
        does, and any other array with zeros. So do the blocks.
        """
        n, q, sources = max(self.times), max(self.block_shape), self.sources.copy()
        short, long = "cr" if self.times[0] < self.times[1] else "rc"
        own, other = sources.get(short), sources.get(long)
        if isinstance(own, np.ndarray) and len(own) < n:
            rest = np.zeros((n - len(own), *own.shape[1:]), own.dtype)
            mirror = adjoint(other) if isinstance(other, np.ndarray) else None
            if mirror is not None and np.array_equal(own[1:], mirror[1 : len(own)]):
                rest = mirror[len(own) :]
            sources[short] = np.concatenate([own, rest])
        widths = [(0, 0), *((0, q - side) for side in self.block_shape)]

        def padded(source: Source) -> Source:
            if isinstance(source, np.ndarray):
                return np.pad(source, widths)
            return lambda lags: np.pad(source(lags), widths)

        if min(self.block_shape) < q:
            sources = {name: padded(source) for name, source in sources.items()}
        return GivenBlocks(sources, (n, n), (q, q), self.t0)


def read_blocks(
    source: Source, name: str, lags: Array, shape: tuple[int, int]
) -> tuple[Array, float]:
    """Return the checked blocks at increasing lags, and the precision of the type they came in."""
    label = f"the result of the kernel {name}" if callable(source) else name
    if not len(lags):
        return np.empty((0, *shape)), EPS
    if isinstance(source, np.ndarray):  # it is read once, and to its end
        blocks = source[lags[0] :]
    else:
        step = max(_AT_ONCE // (shape[0] * shape[1]), 1)
        parts = [source(lags[first : first + step]) for first in range(0, len(lags), step)]
        blocks = parts[0] if len(parts) == 1 else np.concatenate(parts)
    precision = max(float(np.finfo(blocks.dtype).eps), EPS) if blocks.dtype.kind in "fc" else EPS
    blocks = checks.as_numbers(blocks, label)
    if (index := checks.first_not_finite(blocks)) is not None:
        where = "" if shape == (1, 1) else f" in entry {index[1:]} of the block"
        raise OutOfRangeError(
            f"{name} must be finite, but is {blocks[index]}{where} at lag {lags[index[0]]}"
        )
    return blocks, precision


def _as_lengths(n: Any) -> tuple[int, int] | None:
    """Check the argument ``n``, which is one length for both sides or a pair of them."""
    if n is None:
        return None
    if not np.ndim(n):
        return (checks.as_integer(n, "n", 1, MAX_N),) * 2
    if np.shape(n) != (2,):
        raise ValueError(f"n must be an integer or a pair (rows, columns), not {n!r}")
    rows, columns = (checks.as_integer(each, "each entry of n", 1, MAX_N) for each in n)
    return rows, columns


def _lengths(n: Any, sources: dict[str, Source], unit: str, hint: str = "") -> tuple[int, int]:
    """Return those of the first column and row. If only one is known, the matrix is square."""
    known = {name: len(each) for name, each in sources.items() if isinstance(each, np.ndarray)}
    if (lengths := _as_lengths(n)) is None:
        if not known:
            what = "n, the number of blocks each way," if unit == "blocks" else "n"
            raise TypeError(f"{what} is required when c_or_cr is a kernel")
        return known.get("c") or known["r"], known.get("r") or known["c"]
    for name, length in zip("cr", lengths, strict=True):
        if known.get(name, length) != length:
            raise ValueError(f"{name} has {known[name]} {unit}, but n is {n}{hint}")
    if "r" not in sources and known and lengths[0] != lengths[1]:
        raise ValueError(f"n is {n}, but an array c alone makes a square matrix; pass (c, r)")
    return lengths


def given_scalars(c_or_cr: Any, n: Any, t0: Any) -> GivenBlocks:
    """Check the arguments of `ToeplitzHSSOperator` as far as its shape."""
    sources: dict[str, Source] = {}
    for name, given in zip("cr", split_column_and_row(c_or_cr, takes_kernels=True), strict=False):
        if callable(given):
            sources[name] = ScalarKernel(given, name)
            continue
        if (array := checks.as_array(given, name)).ndim != 1 or not array.size:
            checks.as_numbers(array, name)
            raise ValueError(f"{name} must be a kernel or a nonempty 1-D array, not {array.shape}")
        sources[name] = array[:, None, None]
    return GivenBlocks(sources, _lengths(n, sources, "entries"), (1, 1), t0)


def given_blocks(c_or_cr: Any, n: Any) -> GivenBlocks:
    """Do the same for `BlockToeplitzOperator`."""
    sources: dict[str, Source] = {}
    shapes = []
    for name, given in zip("cr", split_column_and_row(c_or_cr, takes_kernels=True), strict=False):
        if callable(given):
            sources[name], shape = block_kernel(given, name, first_lag=int(name == "r"))
        else:
            sources[name] = blocks = checks.as_array(given, name)
            if blocks.ndim != 3 or not blocks.size:
                raise ValueError(f"{name} has shape {blocks.shape}, but {BLOCK_LAYOUT}")
            shape = blocks.shape[1:]
        shapes.append(shape)
    (p, q), times = shapes[0], _lengths(n, sources, "blocks", f"; {BLOCK_LAYOUT}")
    if shapes[-1] != (p, q):
        raise ValueError(f"r has blocks of shape {shapes[1]}, but c has {(p, q)}; {BLOCK_LAYOUT}")
    if p != q and "r" not in sources:
        raise ValueError(
            f"c has blocks of shape {(p, q)}, which must be square unless r is given too; "
            f"{BLOCK_LAYOUT}"
        )
    if max(times) > (most := MAX_N // max(p, q) ** 2):
        raise ValueError(f"n must be at most {most} for blocks of shape {(p, q)}, not {max(times)}")
    return GivenBlocks(sources, times, (p, q))
