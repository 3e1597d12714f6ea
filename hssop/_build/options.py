"""What a caller asks of a tree."""

from typing import NamedTuple

from hssop._core.accuracy import ROUNDING
from hssop._core.form import EPS

RTOL, MAX_RANK, CHECK_LAGS = 1e-12, 1024, 2**22  # the defaults


class Options(NamedTuple):
    rtol: float = RTOL
    leaf_size: int | None = None
    max_rank: int = MAX_RANK
    check_lags: int = CHECK_LAGS

    def tolerance(self, precision: float) -> float:
        """``rtol``, raised to what values of that precision can be held to."""
        return max(self.rtol, ROUNDING * precision / EPS)
