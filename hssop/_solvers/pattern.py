"""The facts about a Toeplitz matrix with gaps or a diagonal, as the selector takes them."""

from hssop._dispatch.selector import Pattern
from hssop._structures.modification import Grid
from hssop._toeplitz.banded import bandwidth_with_gaps


def pattern_of(
    full_order: int, grid: Grid | None, bandwidths: tuple[int, int], hermitian: bool, words: int,
    has_diagonal: bool, q: int = 1,
) -> Pattern:  # fmt: skip
    """Describe a matrix, given the ``grid`` of any gaps and the bandwidths that it has without."""
    n, order, runs = full_order, full_order, 0
    if grid is not None:
        n, order, runs = len(grid.positions), grid.order, grid.runs
        left = {w: bandwidth_with_gaps(grid.bandwidth(w, q), grid.positions) for w in {*bandwidths}}
        bandwidths, q = (left[bandwidths[0]], left[bandwidths[1]]), len(grid.channels)
    return Pattern(n, order, runs, full_order, bandwidths, hermitian, words, has_diagonal, q)
