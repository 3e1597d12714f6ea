"""The size of leaf that makes a tree's products fastest."""

import numpy as np

from hssop._build.lags import Lags
from hssop._core.form import Form, Run, adjoint, families

MAX_LEAF = 4096
_LEVEL = 1.05  # what a level's own overhead adds to its arithmetic


def with_best_leaves(form: Form, lags: Lags) -> Form:
    """Double the leaves of a form of ``lags`` for as long as that makes a product cheaper."""
    leaves, *above = form.levels
    bases, size, height = [run.U[0] for run in leaves], leaves[0].size, 0
    while height < len(above) and size < MAX_LEAF:
        below, level = form.levels[height], above[height]
        if not _merging_pays(size, below[0].rank, level[0], len(lags.table) == 1):
            break
        parents = []
        for run, family in zip(level, families(below), strict=True):
            split, children = below[family[0].run].rank, (bases[child.run] for child in family)
            transfers = run.U[0, :split], run.U[0, split:]
            parents.append(np.concatenate(list(map(np.matmul, children, transfers))))
        bases, size, height = parents, len(parents[0]), height + 1
    if not height:
        return form
    leaves = tuple(
        run._replace(D=lags.diagonal_block(len(U))[None], U=U[None], V=adjoint(U[None]))
        for run, U in zip(form.levels[height], bases, strict=True)
    )
    return Form((leaves, *above[height:]))


def _merging_pays(size: int, rank: int, parent: Run, symmetric: bool) -> bool:
    """By the multiply-adds for two leaves and their parent, and for one leaf in their place."""
    basis = 2 if parent.even is None else 1  # for each entry, up and down
    block = 0.5 if symmetric and parent.even is not None else 1
    apart = 2 * size * (block * size + basis * rank) + parent.size * (rank + basis * parent.rank)
    return 2 * size * (2 * block * size + basis * parent.rank) <= _LEVEL * apart
