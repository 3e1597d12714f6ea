"""The selector: every choice between algorithms, and every threshold that such a choice uses.

Each function takes facts about a problem, as numbers and flags. Most return a `Plan`, and the rest
answer one question or estimate one cost. The caller tries a plan's steps in order, and a step that
fails its own numerical test declines in favour of the next. A step may run a plan of its own. A
plan depends on the input and on the machine's memory, never on a clock.

Tolerances that decide whether a result is *right*, and the block sizes within one algorithm, are
not choices between algorithms. They stay with the algorithm that they belong to.

These facts recur. ``n`` is the order of the matrix. ``known_smooth`` says that the kernel is one of
ours that does not oscillate, or a sum or product of such with positive factors, so that its tree is
cheap to check. A *rough* kernel is one that has no tree of low rank. ``words`` is 1 for real
entries and 2 for complex ones. ``q`` is the order of a block Toeplitz matrix's blocks, and ``n``
then still counts its scalar rows.

Where the costs of the candidates cross, the choice is by the estimates in `costs`. The cost of a
direct method is known beforehand. That of an iteration or of the search for a tree is not, so each
gets a share of the best direct method's cost to spend. However a problem then turns out, it costs
at most a small multiple of what the best choice would have.

There is a module for each family of tasks, with its own thresholds at its top. Callers use all of
them through this one name.

===============  ===========================================================
common           the facts, budgets and thresholds that the others share
representation   tree or FFT
trees            building and factoring a tree
toeplitz         solves and determinants of an exact Toeplitz matrix
gaps             the same with gaps or a diagonal
grids            grids, and matrices that have only products
rectangles       least squares and Gram matrices
operations       eigenvalues, traces, partial products and sums
one_shot         `solve_toeplitz` and `matmul_toeplitz`
processes        Gaussian processes
===============  ===========================================================
"""

# ruff: noqa: F403
from hssop._dispatch.selector.common import *
from hssop._dispatch.selector.gaps import *
from hssop._dispatch.selector.grids import *
from hssop._dispatch.selector.one_shot import *
from hssop._dispatch.selector.operations import *
from hssop._dispatch.selector.processes import *
from hssop._dispatch.selector.rectangles import *
from hssop._dispatch.selector.representation import *
from hssop._dispatch.selector.toeplitz import *
from hssop._dispatch.selector.trees import *
