"""What the caller hears of a search that missed ``rtol``: the cause, and a remedy that works."""

import math

from hssop._build.search import Search
from hssop._core import checks
from hssop._core.errors import AccuracyWarning, CompressionError, warn
from hssop._build.lags import Lags

FFT_VECTORS = 60  # the most memory that the FFT method takes to build and solve


def fft_fits(lags: Lags) -> bool:
    return checks.fits_in_memory(FFT_VECTORS * lags.n, lags.dtype)


def report(search: Search, wanted_by: str | None = None) -> None:
    """Warn if the best tree misses ``rtol``, and raise if there is none of use.

    ``wanted_by`` names the method of an ``"fft"`` operator that asked for the tree.
    """
    lags, error, rtol = search.lags, search.error, search.rtol
    if error <= rtol:
        return
    cause = "it is not smooth away from the diagonal (a kink, a jump, a spike, a chirp or random values)"
    if search.noisy:
        cause = "its values are noisy (rounded, or computed with cancellation or a large phase)"
    elif search.shortfall:
        cause = f"it needs a higher rank than max_rank={search.options.max_rank}"
        cause += "" if error <= search.usable else ", as a kink, a jump, a spike, a chirp or random values do"
    subject = f"this Toeplitz matrix of order {lags.n}"
    if wanted_by is not None:
        subject = f'{wanted_by} needs a tree, even with method="fft", and {subject}'
    remedies = []
    if wanted_by is None and fft_fits(lags):
        remedies.append('method="fft", which holds exactly whatever solve_toeplitz takes')
    if error < 1:
        remedies.append(f"rtol={_rounded_up(error * 2 if error > search.usable else error):.0e} to accept that error")
    advice = "Pass " + ", or ".join(remedies) + "." if remedies else ""
    if error <= search.usable:
        warn(
            f"{subject} was built to a relative error of {_rounded_up(error, 2):.1e}, not rtol={rtol:.3g}: {cause}. {advice}",
            AccuracyWarning,
        )
        return
    raise CompressionError(f"{subject} cannot be compressed to {search.usable:.0e}: {cause}. {advice}")


def _rounded_up(value: float, digits: int = 1) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return (math.floor(value / unit) + 1) * unit
