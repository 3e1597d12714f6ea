"""The construction as Lepilov and Xia publish it (section 3.2): bases that no kernel changes."""

import numpy as np

from hssop._apply.product import Multiplier
from hssop._build.check import Checker
from hssop._build.lags import Lags
from hssop._build.scan import scan
from hssop._build.search import Built
from hssop._build.skeleton import far_skeleton
from hssop._core.form import Array, Form, Run, adjoint
from hssop._core.matrix import Matrix
from hssop._factor.factors import estimate_norm


def build_published(lags: Lags, levels: int, points: int, rank: int, check_lags: int) -> Built:
    size = lags.n >> levels
    rows, D, runs = np.arange(size), lags.diagonal_block(size), []
    for count in 1 << np.arange(levels, 0, -1):
        skeleton, transfer = _skeletonize(rows, size, points, rank)
        U = transfer[None].astype(lags.dtype)
        runs.append(Run(int(count), D[None], U, adjoint(U)))
        B = lags(size + skeleton[:, None] - skeleton)
        zero = np.zeros_like(B[0])
        D = np.block([[zero, adjoint(B[-1])], [B[0], zero]])
        rows, size = np.concatenate([skeleton, size + skeleton]), 2 * size
    runs.append(Run(1, D[None], D[None, :, :0], D[None, :0]))
    form = Form(tuple((run,) for run in runs))
    norm = max(estimate_norm(Multiplier(Matrix(form, lags.hermitian))), lags.largest)
    verdicts = Checker(lags, lags.n >> levels).check(form), scan(form, lags, check_lags)
    return Built(form, norm, max(verdict.error for verdict in verdicts) / (norm or 1.0))


def _skeletonize(rows: Array, size: int, points: int, rank: int) -> tuple[Array, Array]:
    """Keep the rows in the node's outer quarters, and interpolate those in its middle half."""
    centred = rows - (size - 1) / 2
    first, last = np.searchsorted(centred, [-size / 4, size / 4])
    if last - first <= rank:
        return rows, np.eye(len(rows))
    chosen, X = far_skeleton(centred[first:last], size, points, rank)
    kept = np.concatenate([np.arange(first), first + chosen, np.arange(last, len(rows))])
    transfer = np.eye(len(rows))[:, kept]
    transfer[first:last, first : first + len(chosen)] = X
    return rows[kept], transfer
