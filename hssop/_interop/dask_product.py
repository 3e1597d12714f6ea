"""Products with Dask arrays: sweep each chunk up, finish the tree in one task, and sweep each down.

The tree is cut at one level. A chunk sends up what its whole nodes at that level send, and the raw
*fringe* entries of the nodes that it shares with a neighbour. The cut minimizes that traffic. For
chunks of one power-of-two size there is no fringe, and each chunk sends one node's numbers.
"""

from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np

from hssop._algebra.composite import Composite
from hssop._algebra.expression import Sum
from hssop._hss.apply.partial import SparseRows, sweep_down, sweep_up
from hssop._hss.apply.product import HSSMultiplier
from hssop._interop.dask_graph import Stages, in_step, two_passes
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.submatrix import Submatrix
from hssop._matrices.tree import tree_of
from hssop._native.sweep.sweep import roots_below, sweep_groups
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.probes import probe_vector
from hssop._structures.hss_matrix import HSSMatrix
from hssop._structures.selection import Selection, as_index

_PIECE = 1 << 17  # the most entries in one sum of a checksum


class _Chunk(NamedTuple):
    rows: range  # of the operator
    entries: range  # of the sweeps' real vector
    inner: range  # those under whole nodes
    nodes: range


class _Message(NamedTuple):
    """What passes between a chunk and the top of the tree, in either direction."""

    nodes: Array
    fringe: Array
    checksum: Array


def lazy_product(matrix: Matrix, x: Any, name: str, finite: bool) -> Any:
    """Return the lazy product, chunked as ``x`` is. With ``finite``, computing it checks ``x``."""
    if isinstance(matrix, Sum):
        terms = [lazy_product(term, x, name, finite) for term in matrix.operands]
        return in_step(matrix.weighted_total, terms, np.result_type(matrix.dtype, terms[0].dtype))
    if isinstance(matrix, Composite):
        for factor in reversed(matrix.factors):
            x, finite = lazy_product(factor, x, name, finite), False
        return x.astype(np.result_type(matrix.dtype, x.dtype))
    if isinstance(matrix, BandedMatrix) and matrix.is_diagonal:
        return _diagonal_product(matrix.values[0], matrix.n, x, name, finite)
    if isinstance(matrix, Submatrix) and isinstance(matrix.columns, range):
        return _submatrix_product(matrix, x, name, finite)
    return _tree_product(tree_of(matrix, "Dask input").multiplier, x, name, finite)


def _submatrix_product(matrix: Submatrix, x: Any, name: str, finite: bool) -> Any:
    """Multiply by its base, whose first columns it has in either order."""
    _checked(x, name, matrix.shape[1], matrix.dtype)
    x = x[matrix.reversals[1]]
    if spare := matrix.base.shape[1] - len(x):
        zeros = dask.array.zeros(
            (spare, *x.shape[1:]), dtype=x.dtype, chunks=(x.chunksize[0], *x.chunks[1:])
        )
        x = dask.array.concatenate([x, zeros])
    return lazy_product(matrix.base, x, name, finite)[as_index(matrix.rows)]


def _tree_product(multiplier: HSSMultiplier, x: Any, name: str, finite: bool) -> Any:
    """Multiply by a tree, in two passes over ``x``."""
    dtype = _checked(x, name, multiplier.matrix.n, multiplier.matrix.dtype)
    if not x.size:
        return x.astype(dtype)
    height, chunks = _cut_tree(multiplier, x.chunks[0])
    stages = Stages(
        [partial(_up, height, chunk, name, finite) for chunk in chunks],
        partial(_top, height, chunks),
        [partial(_down, height, chunk, name) for chunk in chunks],
    )
    return two_passes(x, dtype, multiplier, stages)


def _diagonal_product(weights: Array, n: int, x: Any, name: str, finite: bool) -> Any:
    """Multiply by a diagonal, which has one weight or ``n``, in a single pass."""
    dtype = _checked(x, name, n, weights.dtype)
    rows: Any = weights[0]
    if len(weights) > 1:
        chunks = (x.chunks[0], 1)[: x.ndim]
        rows = dask.array.from_array(weights.reshape(-1, *chunks[1:]), chunks, name=False)
    starts, meta = np.cumsum([0, *x.chunks[0]]), np.empty((0,) * x.ndim, dtype)
    return x.map_blocks(_weigh, rows, label=name, starts=starts if finite else None, meta=meta)


def _weigh(
    block: Any, weights: Any, label: str, starts: Array | None, block_id: Any = None
) -> Array:
    x = checks.as_numbers(block, label)
    if starts is not None:
        checks.require_finite(x, label, int(starts[block_id[0]]))
    with np.errstate(all="ignore"):
        return np.asarray(x * weights)


def _checked(x: Any, name: str, n: int, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Check the shape of ``x``, and return the dtype of its product with a matrix of order
    ``n``.
    """
    if np.isnan(x.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes; call .compute_chunk_sizes() on it")
    checks.require_rows(x.shape, n, name)
    return np.result_type(checks.as_numbers(np.empty(0, x.dtype), name), dtype)


def lazy_rows(y: Any, rows: Selection) -> Any:
    """Return rows of a lazy product. The chunks that have none of them are never swept down."""
    index = rows.indices
    if isinstance(index, range):
        return y[as_index(index)]
    return y[index].reshape(rows.shape + y.shape[1:]) if rows.shape else y[int(index[0])]


def _cut_tree(multiplier: HSSMultiplier, sizes: tuple[int, ...]) -> tuple[int, list[_Chunk]]:
    matrix = multiplier.matrix
    n, rows = matrix.hss.n, np.cumsum([0, *sizes])
    edges = rows if matrix.keep is None else np.append(matrix.keep, n)[rows] * (rows > 0)
    height = min(range(len(matrix.hss.levels)), key=lambda h: _traffic(matrix.hss, edges, h))
    width, scale = matrix.hss.levels[0][0].size << height, 1 + multiplier.sweeper.is_complex
    chunks = []
    for i in range(len(sizes)):
        start, stop = int(edges[i]), int(edges[i + 1])
        nodes = range(-(-start // width), -(-n // width) if stop == n else stop // width)
        inner = (nodes.start * width, min(nodes.stop * width, n)) if nodes else (stop, stop)
        spans = range(scale * start, scale * stop), range(scale * inner[0], scale * inner[1])
        chunks.append(_Chunk(range(rows[i], rows[i + 1]), *spans, nodes))
    return height + 1, chunks


def _traffic(hss: HSSMatrix, edges: Array, height: int) -> int:
    width = hss.levels[0][0].size << height
    cut = np.unique(edges[(edges % width > 0) & (edges < hss.n)] // width)
    return len(cut) * width + sum(batch.count * batch.rank for batch in hss.levels[height])


def _positions(multiplier: HSSMultiplier, chunk: _Chunk) -> Array | None:
    keep, rows = multiplier.matrix.keep, slice(chunk.rows.start, chunk.rows.stop)
    start = chunk.entries.start // (1 + multiplier.sweeper.is_complex)
    return None if keep is None else keep[rows] - start


def _read(multiplier: HSSMultiplier, chunk: _Chunk, block: Any, name: str) -> tuple[Array, Array]:
    """Return a block as a clean matrix, and as the sweeps take it."""
    x = checks.as_numbers(block, name)
    x = scattered = x if x.ndim == 2 else x[:, None]
    if (positions := _positions(multiplier, chunk)) is not None:
        length = len(chunk.entries) // (1 + multiplier.sweeper.is_complex)
        scattered = np.zeros((length, x.shape[1]), x.dtype)
        scattered[positions] = x
    return x, multiplier.sweeper.to_real(scattered)


def _split(chunk: _Chunk, values: Array) -> list[Array]:
    return np.split(
        values, [end - chunk.entries.start for end in (chunk.inner.start, chunk.inner.stop)]
    )


def _checksum(x: Array) -> Array:
    """Return a few sums for each column, in which every entry counts."""
    pieces = np.array_split(x, 8 + len(x) // _PIECE)
    return np.array([np.einsum("i,ij", probe_vector(len(p))[:, 0], p) for p in pieces])


def _require_unchanged(x: Array, before: Array, name: str) -> None:
    known = np.isfinite(before)
    slack = 1e-13 * np.abs(before).max(axis=0, where=known, initial=0.0)
    with np.errstate(all="ignore"):
        after = _checksum(x)
        same = np.where(known, np.abs(after - before) <= slack, ~np.isfinite(after))
    if not same.all():
        raise ValueError(
            f"{name} changed between the two passes over it; make its graph deterministic, with a "
            "seed for each task that draws random numbers, or .persist() it"
        )


def _up(
    height: int, chunk: _Chunk, name: str, finite: bool, multiplier: HSSMultiplier, block: Any
) -> _Message:
    x, real = _read(multiplier, chunk, block, name)
    if finite:
        checks.require_finite(x if block.ndim == 2 else x[:, 0], name, chunk.rows.start)
    head, u, tail = _split(chunk, real)
    groups = multiplier.sweeper.split(0, height)
    if chunk.nodes:
        for group, roots in zip(groups, roots_below(groups, chunk.nodes), strict=True):
            u = group.up(roots, u)
    return _Message(u.copy(), np.concatenate([head, tail]), _checksum(x))


def _top(
    height: int, chunks: list[_Chunk], multiplier: HSSMultiplier, messages: list[_Message]
) -> list[_Message]:
    sweeper = multiplier.sweeper
    groups, above = sweeper.split(0, height), sweeper.split(height, sweeper.height)
    spans = [(c.entries.start, c.inner.start, c.inner.stop, c.entries.stop) for c in chunks]
    fringe = np.concatenate([np.r_[a:b, c:d] for a, b, c, d in spans]).astype(np.int64)
    *inputs, sent = sweep_up(
        groups, SparseRows(fringe, np.concatenate([m.fringe for m in messages]))
    )
    last = groups[-1]
    u = np.zeros((last.full_length["u"], messages[0].fringe.shape[1]))
    u[sent[0]] = sent[1]
    for chunk, message in zip(chunks, messages, strict=True):
        u[chunk.nodes.start * last.width["u"] :][: len(message.nodes)] = message.nodes
    g = sweep_groups(above, u)
    ends = np.cumsum([len(message.fringe) for message in messages])
    pieces = np.split(sweep_down(groups, inputs, fringe, g), ends[:-1])
    replies = []
    for chunk, piece, message in zip(chunks, pieces, messages, strict=True):
        length = last.length_of("g", np.arange(chunk.nodes.start, chunk.nodes.stop))
        own = g[chunk.nodes.start * last.width["g"] :][:length]
        replies.append(_Message(own.copy(), piece.copy(), message.checksum))
    return replies


def _down(
    height: int, chunk: _Chunk, name: str, multiplier: HSSMultiplier, block: Any, reply: _Message
) -> Array:
    x, real = _read(multiplier, chunk, block, name)
    _require_unchanged(x, reply.checksum, name)
    y = np.empty(real.shape, order="F")
    head, inner, tail = _split(chunk, y)
    head[:], tail[:] = np.split(reply.fringe, [len(head)])
    if chunk.nodes:
        groups = multiplier.sweeper.split(0, height)
        sweep_groups(groups, _split(chunk, real)[1], inner, chunk.nodes, reply.nodes)
    y = multiplier.sweeper.from_real(y, x.dtype)
    if (positions := _positions(multiplier, chunk)) is not None:
        y = y[positions]
    if (diagonal := multiplier.matrix.added_diagonal) is not None:
        y = y + diagonal[chunk.rows.start : chunk.rows.stop, None] * x
    return y.reshape(block.shape)
