"""What a caller asks of a tree."""

from typing import NamedTuple

from hssop._runtime.arrays import EPS
from hssop._structures.accuracy import MIN_RTOL

RTOL, MAX_RANK, CHECK_LAGS = 1e-12, 1024, 2**22  # the defaults


class TreeOptions(NamedTuple):
    rtol: float = RTOL
    leaf_size: int | None = None
    max_rank: int = MAX_RANK
    check_lags: int = CHECK_LAGS

    def tolerance(self, precision: float) -> float:
        """Return ``rtol``, raised to the least that values of that precision allow."""
        return max(self.rtol, MIN_RTOL * precision / EPS)
