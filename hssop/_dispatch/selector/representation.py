"""Tree or FFT: how an operator stores its matrix."""

from typing import Any

from hssop._dispatch import costs
from hssop._dispatch.plan import Algorithm, Plan, Task
from hssop._dispatch.selector.common import (
    EXACT_IS_QUICK,
    FFT_IS_QUICK,
    SMOOTH_RANK,
    Pattern,
    cheapest_cost,
    fft_fits,
    plan_of,
    tries_tree_first,
)
from hssop._dispatch.selector.gaps import direct_solvers
from hssop._dispatch.selector.toeplitz import by_substitution, substitution_beats_tree
from hssop._dispatch.selector.trees import is_one_leaf, low_rank
from hssop._runtime import checks

# A caller that has no rtol gets a tighter tree if the forward error of a solve may exceed this.
_TOLERABLE_FORWARD_ERROR = 1e-4
_OVERSTATED = 1000  # about the most by which a factorization's bound on that error is too high
# Past this bandwidth, eliminating a long band costs about as much as the search for its tree.
_DEFERRED_BAND = 256
_THIN = 4  # past this ratio of a rectangle's sides, its FFTs are about as quick as a square's tree
_LEAST_RANK = 12  # the lowest rank to expect of a band with more diagonals than this
# A tree's error is relative to the loudest combination of the channels. If the quietest is less
# than the first fraction of that, the exact matrix is kept as long as it is quick to factor. Below
# the second, it is kept as long as it fits.
_QUIET, _INAUDIBLE = 1e-4, 1e-9


def defers_choice(n: int, bandwidth: int, dtype: Any) -> bool:
    """Return whether an array at the default settings gets its tree or FFTs only on first use."""
    widest = _DEFERRED_BAND if accepts_noisy_tree(n) else n - 2
    return not is_one_leaf(n) and 0 < bandwidth <= widest and fft_fits(n, dtype)


def solves_before_choice(
    n: int, bandwidths: tuple[int, int], pattern: Pattern | None, *, decays: bool
) -> bool:
    """Return whether a band whose choice is deferred is quicker to solve than to find a tree for.

    It has a ``pattern`` if it has gaps or a diagonal. Its rank is at most its number of diagonals.
    If it ``decays`` to rounding level by its last lag, it is likely a smooth kernel that has
    underflowed, whose tree is cheap. The answer is no if the capacitance matrix is the cheapest
    solver, since that can lose too many digits on an ill-conditioned band.
    """
    if by_substitution(n, bandwidths):
        return substitution_beats_tree(bandwidths, pattern is not None and pattern.has_diagonal)
    if pattern is None:
        return False
    direct = direct_solvers(pattern)
    if next(iter(direct), None) is Algorithm.CAPACITANCE:
        return False
    rank, words = min(sum(bandwidths), SMOOTH_RANK if decays else low_rank(n)), pattern.words
    tree = costs.tree_factors(n, min(rank, _LEAST_RANK), pattern.distinct, words)
    return cheapest_cost(direct).set_up < costs.band_tree(rank, words) + tree.set_up


def operator(n: int, dtype: Any, *, method: str, q: int = 1, quietest: float = 1.0) -> Plan:
    """Plan how `ToeplitzHSSOperator` or `BlockToeplitzOperator` stores its matrix.

    ``quietest`` is the size of the least combination of the channels, relative to the largest.
    """
    if method == "fft":
        return plan_of(Task.OPERATOR, n, Algorithm.FFT)
    automatic = method == "auto" and fft_fits(n * q, dtype)
    audible = quietest >= _QUIET or (
        quietest >= _INAUDIBLE and costs.schur(n, 1, q=q) > EXACT_IS_QUICK
    )
    return plan_of(
        Task.OPERATOR,
        n,
        automatic and audible and tries_tree_first(Task.OPERATOR, n) and Algorithm.LOW_RANK_TREE,
        automatic and Algorithm.FFT,
        Algorithm.ANY_TREE,
    )


def rectangle(
    times: tuple[int, int], block_shape: tuple[int, int], floats: int, *, method: str,
    from_kernels: bool,
) -> Plan:  # fmt: skip
    """Plan how an operator stores a rectangle with so many blocks each way.

    Its exact form takes that many ``floats``. Its tree is that of an enclosing square, which arrays
    say nothing of, and whose products are the quicker only if the rectangle fills much of it.
    """
    n = max(times) * max(block_shape)
    exact = method == "fft" or (method == "auto" and checks.fits_in_memory(floats, float))
    filled = _THIN * min(times) * min(block_shape) >= n > FFT_IS_QUICK
    by_tree = method == "auto" and exact and from_kernels and filled
    last = Algorithm.FFT if exact else Algorithm.ANY_TREE
    return plan_of(Task.OPERATOR, n, by_tree and Algorithm.LOW_RANK_TREE, last)


def keeps_exact_columns(*, default_settings: bool, triangular: bool) -> bool:
    """Return whether an operator's tree keeps the exact entries, for `tree_or_exact`."""
    return default_settings or triangular


def accepts_noisy_tree(n: int) -> bool:
    """Return whether an operator's low-rank tree may miss rtol, with a warning, if it is noisy."""
    return n > FFT_IS_QUICK


def temporary_matrix(task: Task, n: int) -> Plan:
    """Plan the matrix behind `gp.sample` (`Task.DRAW`) or JAX's slogdet (`Task.GRADIENT`)."""
    return plan_of(task, n, tries_tree_first(task, n) and Algorithm.LOW_RANK_TREE, Algorithm.FFT)


def needs_tighter_tree(n: int, forward_error: float) -> bool:
    """Decide whether a caller with no rtol should ask for more than a tree with this bound."""
    enough = forward_error < _TOLERABLE_FORWARD_ERROR
    step = Algorithm.LOW_RANK_TREE if enough else Algorithm.TIGHTER_TREE
    return Plan(Task.BUILD_TREE, n, (step,)).choice() is Algorithm.TIGHTER_TREE


def whitening_tolerance(*, tightest: bool) -> float:
    """Return the forward error that a tree must be shown to stay below, to be used for whitening.

    Unless it is the ``tightest`` there is, it must be one that `needs_tighter_tree` would keep.
    """
    return _TOLERABLE_FORWARD_ERROR / (1 if tightest else _OVERSTATED)
