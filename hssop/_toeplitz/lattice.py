"""The lattice filter: known steps of the Schur recursion applied to other series, and its adjoint.

Arrays have a pair of series for each vector. Each step shortens a pair by one entry, and puts out
one prediction error. With the transfer matrices that `schur` has kept, all the steps take
O(n log² n).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._runtime.arrays import Array
from hssop._toeplitz.schur import SchurSteps, transform_for


class StepGroup(NamedTuple):
    """Consecutive steps. If it has no ``parts``, they are taken one by one.

    Otherwise their ``transfer`` matrix is applied to the rest of the series, unless there is no
    rest.
    """

    start: int
    stop: int
    transfer: Array | None = None
    parts: tuple["StepGroup", ...] = ()


def forward(pairs: Array, groups: Sequence[StepGroup], steps: SchurSteps, errors: Array) -> None:
    """Write the prediction error that each step leaves. It overwrites ``pairs``."""
    for start, stop, transfer, parts in groups:
        if not parts:
            pairs = steps.replay(pairs, start, stop)
            errors[..., start:stop] = pairs[:, 0, ..., : stop - start]
            pairs = shifted(pairs, stop - start)
        else:
            first = pairs[..., : stop - start]
            if transfer is not None:
                pairs = advanced(pairs, steps, transfer, stop - start)
            forward(first, parts, steps, errors)


def backward(weights: Array, groups: Sequence[StepGroup], steps: SchurSteps) -> Array:
    """Apply the adjoint of `forward`."""
    shape = len(weights), 2, *weights.shape[1:-1]
    pairs = np.empty((*shape, 0), weights.dtype)
    for start, stop, transfer, parts in reversed(groups):
        count, later = stop - start, pairs
        if not parts:
            pairs = np.zeros((*shape, count + later.shape[-1]), weights.dtype)
            pairs[:, 0, ..., :count] = weights[..., start:stop]
            pairs[:, 0, ..., count:], pairs[:, 1, ..., :-count] = later[:, 0], later[:, 1]
            pairs = steps.replay(pairs, start, stop, adjoint=True)
        elif transfer is None:
            pairs = backward(weights, parts, steps)
        else:
            pairs = _retreated(later, steps, transfer, count)
            if weights[..., start:stop].any():
                pairs[..., :count] += backward(weights, parts, steps)
    return pairs


def shifted(pairs: Array, count: int) -> Array:
    """Return the series that are left once ``count`` steps have been replayed on some pairs."""
    return np.stack([pairs[:, 0, ..., count:], pairs[:, 1, ..., :-count]], axis=1)


def advanced(pairs: Array, steps: SchurSteps, transfer: Array, count: int) -> Array:
    """Return the series that the ``count`` steps of a transfer matrix leave, by overlap-save."""
    (rows, *inner, length), fft = pairs.shape, transform_for(count, pairs)
    blocks = (length - 1) // count
    if blocks == 1:
        return fft.inverse(steps.advance(transfer, fft.forward(pairs)))[..., count:length]
    padded = pad_series(pairs, 0, -length % count)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * count, axis=-1)[..., ::count, :]
    windows = np.moveaxis(windows, -2, 1).reshape(-1, *inner, 2 * count)
    later = advanced(windows, steps, transfer, count).reshape(rows, blocks, *inner, count)
    return np.moveaxis(later, 1, -2).reshape(rows, *inner, -1)[..., : length - count]


def _retreated(later: Array, steps: SchurSteps, transfer: Array, count: int) -> Array:
    """Apply the adjoint of `advanced`."""
    (rows, *inner, length), fft = later.shape, transform_for(count, later)
    blocks = -(-length // count)
    if blocks == 1:
        spectra = fft.forward(pad_series(later, count, count - length))
        return fft.inverse(steps.retreat(transfer, spectra))[..., : count + length]
    padded = pad_series(later, 0, -length % count).reshape(rows, *inner, blocks, count)
    windows = np.moveaxis(padded, -2, 1).reshape(-1, *inner, count)
    windows = _retreated(windows, steps, transfer, count).reshape(rows, blocks, *inner, 2 * count)
    windows = np.moveaxis(windows, 1, -2)
    pairs = np.zeros((rows, *inner, blocks + 1, count), later.dtype)
    pairs[..., :-1, :] = windows[..., :count]
    pairs[..., 1:, :] += windows[..., count:]
    return pairs.reshape(rows, *inner, -1)[..., : count + length]


def pad_series(series: Array, before: int, after: int) -> Array:
    padded = np.zeros((*series.shape[:-1], before + series.shape[-1] + after), series.dtype)
    padded[..., before : before + series.shape[-1]] = series
    return padded
