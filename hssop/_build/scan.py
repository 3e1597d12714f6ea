"""The check of a kernel's far lags: one entry of the form at each, in pieces of bounded size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft

from hssop._build.check import Verdict, check_corners
from hssop._build.lags import TABULATED, Lags
from hssop._core.form import Array, Form
from hssop._core.norm import max_abs, norm2

_PIECE = TABULATED  # lags at a time
_LEAF = 128  # rows, from which a column is quickest to expand
# A feature this near the last lag has a low rank. A form can hold a part of it, so that one entry
# says nothing of the rest of its diagonal.
_CORNER = 1 << 14
# The build reads the first and last columns itself, so a form can be right there and nowhere else.
# This one is at the golden section of the corner, and so well inside its node at every level below.
_COLUMN = 10_125


def scan(form: Form, lags: Lags, check_lags: int, allowed: float = 0.0) -> Verdict:
    """An estimate of the error that a feature leaves, or an upper one far below ``allowed``."""
    spans = lags.suspect(check_lags)
    if not any(spans):
        return Verdict(0.0, list)
    while form.levels[0][0].size < _LEAF:
        form = form.coarsened()
    sides = [form] if len(lags.table) == 1 else [form, form.adjoint()]
    verdicts = _check_column(sides, lags, spans), check_corners(sides, lags, _CORNER, allowed)
    return max(verdicts, key=lambda verdict: verdict.error)


def _check_column(sides: list[Form], lags: Lags, spans: list[range]) -> Verdict:
    """The 2-norm of a Toeplitz matrix of the errors found, which is what a missed feature leaves.

    That is the peak of their spectrum, which is sampled by folding them onto one piece.
    """
    folded, length, worst = np.zeros((len(sides), _PIECE), lags.dtype), 0.0, (0.0, 0)
    buffer, columns = np.empty_like(folded), [_Column(side, _COLUMN) for side in sides]
    for start, stop in _pieces(spans, lags.n - _CORNER):
        lags.fill(exact := buffer[:, : stop - start], start)
        for column, values, total in zip(columns, exact, folded, strict=True):
            errors = column.below_diagonal(range(_COLUMN + start, _COLUMN + stop))
            errors -= values
            total[start % _PIECE :][: stop - start] += errors
            size = norm2(errors)
            length = float(np.hypot(length, size))
            if size > worst[0]:
                sizes = np.abs(errors)
                worst = max(worst, (sizes.max(), start + int(sizes.argmax())))
    transform: Any = scipy.fft.fft if lags.dtype.kind == "c" else scipy.fft.rfft
    peak = max(max_abs(transform(total)) for total in folded)
    return Verdict(2 * max(peak, length), lambda: [worst[1]])  # for the two triangles


def _pieces(spans: list[range], end: int) -> Iterator[tuple[int, int]]:
    for span in spans:
        start = max(span.start, TABULATED // 2)  # the full check sees later lags only in its corner
        while start < min(span.stop, end):
            stop = min(span.stop, end, (start // _PIECE + 1) * _PIECE)
            yield start, stop
            start = stop


class _Column:
    """One column of a shared HSS form: up its path once, and then down to just some rows."""

    def __init__(self, form: Form, index: int) -> None:
        self._levels, self._leaf = form.levels, form.levels[0][0].size
        self._terms: list[tuple[int, Array]] = []  # at each level, the path's node and its D x
        (node, place), sent = divmod(index, self._leaf), np.ones(1)
        for level in form.levels:
            run, places = level[node >= level[0].count], slice(place, place + len(sent))
            self._terms.append((node, run.D[0, :, places] @ sent))
            sent = run.V[0, :, places] @ sent
            node, place = node // 2, node % 2 * level[0].rank

    def below_diagonal(self, rows: range) -> Array:
        first, last = rows[0] // self._leaf, rows[-1] // self._leaf
        top = last.bit_length()  # of the first node that holds them all, and so gets nothing
        g = np.zeros(self._levels[top][0].rank)
        for height in range(top, -1, -1):
            (run, *ragged), (node, term) = self._levels[height], self._terms[height]
            start, stop = first >> height, (last >> height) + 1
            count, g = min(stop, run.count) - start, g[start % 2 * run.rank :]
            y = (g[: count * run.rank].reshape(count, run.rank) @ run.U[0].T).ravel()
            if stop > run.count:
                y = np.append(y, ragged[0].U[0] @ g[count * run.rank :])
            if start <= node:
                y[(node - start) * run.size :][: len(term)] += term
            g = y
        return g[rows[0] % self._leaf :][: len(rows)]
