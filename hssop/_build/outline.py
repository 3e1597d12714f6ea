"""The shape of the tree for an order and a leaf size, before any rank is known."""

import functools
from typing import NamedTuple

from hssop._core.form import parentage


class Branch(NamedTuple):
    """A run of nodes."""

    height: int
    nodes: int
    size: int  # the rows under each
    start: int  # the rows before the first
    children: tuple[int, ...]  # their runs, in the outline


@functools.lru_cache(16)
def outline(n: int, leaf: int) -> tuple[Branch, ...]:
    """Level by level, from the leaves up."""
    leaves = Branch(0, n // leaf, leaf, 0, ()), Branch(0, 1, n % leaf, n - n % leaf, ())
    branches, below = [branch for branch in leaves if branch.nodes and branch.size], 0
    while (first := branches[below]).size < n:
        top, start = len(branches), 0
        for count, family in parentage(first.nodes, top - below > 1):
            children = tuple(below + child.run for child in family)
            size = sum(branches[child].size for child in children)
            branches.append(Branch(first.height + 1, count, size, start, children))
            start += count * size
        below = top
    return tuple(branches)
