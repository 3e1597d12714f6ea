"""A matrix as it is eliminated: a form, with its gaps and its diagonal worked into the leaves."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Form
from hssop._core.kinds import sorted_by
from hssop._core.matrix import Matrix
from hssop._factor.gather import compact

SPREAD = 100  # a diagonal that spans more than this is equilibrated


class Leaves(NamedTuple):
    """A run of leaves as ``diag(weights) D diag(weights) + diag(extra)``, one row to a kind."""

    weights: Array | None = None
    extra: Array | None = None


class System(NamedTuple):
    """A plain form, and a `Leaves` for each of its runs of leaves.

    A dropped index has weight 0 and a positive pivot in ``extra``, which keeps all leaves one size.
    Other weights scale down rows whose diagonal would swamp their neighbours' digits.
    """

    form: Form
    scale: float  # about the norm
    leaves: tuple[Leaves, ...] = (Leaves(), Leaves())
    keep: Array | None = None  # the indices of the form that are the matrix's
    logdet: float = 0.0  # what the matrix's own log-determinant adds to this one's


def _sorted_leaves(matrix: Matrix) -> tuple[Form, list[Leaves]]:
    """The plain form with leaves of one kind only where their gaps and diagonals agree.

    The weights are 0 at the gaps, and else 1.
    """
    form = matrix.form
    if matrix.keep is None and matrix.extra is None:
        return form, [Leaves()] * len(form.levels[0])
    mask = None if matrix.keep is None else matrix.mask()
    extra = None if matrix.extra is None else matrix.spread(matrix.extra)
    form, shares = sorted_by(form, mask, extra)
    return form, [Leaves(None if kept is None else kept.astype(float), own) for kept, own in shares]


def prepare(matrix: Matrix, form: Form, norm: float, shrink: bool = True) -> System:
    """The system for ``matrix``, given a plain version of its form and that form's norm.

    Unless it may ``shrink``, its leaves keep the rows of all the gaps.
    """
    matrix = replace(matrix, form=form.promoted(matrix.dtype))
    matrix = compact(matrix) if shrink else matrix
    form, leaves = _sorted_leaves(matrix)
    scale, logdet, equilibrated = norm or 1.0, 0.0, False
    if matrix.extra is not None and matrix.n:
        sizes = np.abs(matrix.extra)
        scale, largest = max(norm, float(sizes.min())) or 1.0, float(sizes.max())
        if equilibrated := largest > SPREAD * scale:
            logdet = -float(np.log(scale / np.maximum(sizes, scale)).sum())
        else:
            scale = max(scale, largest)

    def worked_in(kept: Array | None, extra: Array | None) -> Leaves:
        weights = kept
        if extra is not None and equilibrated:
            weights = np.sqrt(scale / np.maximum(np.abs(extra), scale))
            extra, weights = extra * weights * weights, weights * (1 if kept is None else kept)
        if kept is not None:
            extra = scale * (1 - kept) + (0 if extra is None else extra)
        return Leaves(weights, extra)

    logdet -= (form.n - matrix.n) * math.log(scale)
    return System(form, scale, tuple(worked_in(*own) for own in leaves), matrix.keep, logdet)
