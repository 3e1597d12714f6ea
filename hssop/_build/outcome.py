"""What the caller hears of a search that missed ``rtol``: the cause, and a remedy that works."""

import math

from hssop._build.lags import Lags
from hssop._build.search import Search
from hssop._core import checks
from hssop._core.errors import AccuracyWarning, CompressionError, warn

FFT_VECTORS = 60  # the most memory that the FFT method takes to build and solve the fast way


def fft_fits(lags: Lags) -> bool:
    return checks.fits_in_memory(FFT_VECTORS * lags.n, lags.dtype)


def report(search: Search, wanted_by: str | None = None) -> None:
    """Warn if the best tree misses ``rtol``, and raise if there is none of use.

    ``wanted_by`` names the method of an ``"fft"`` operator that asked for the tree.
    """
    if search.error <= search.rtol:
        return
    subject = f"this Toeplitz matrix of order {search.lags.n}"
    if wanted_by is not None:
        subject = f'{wanted_by} needs a tree even with method="fft", and {subject}'
    explanation = f"{_cause(search)}. {_remedy(search, wanted_by is None)}"
    if search.error > search.usable:
        raise CompressionError(
            f"{subject} cannot be compressed to {search.usable:.0e}: {explanation}"
        )
    unit = 10.0 ** (math.floor(math.log10(search.error)) - 1)  # rounded up, so never rtol itself
    warn(
        f"{subject} was built to a relative error of {(search.error // unit + 1) * unit:.1e}, "
        f"not rtol={search.rtol:.3g}: {explanation}",
        AccuracyWarning,
    )


def _cause(search: Search) -> str:
    if search.noisy:
        return "its values are noisy (measured or rounded, or from cancellation or a large phase)"
    if search.rough:
        return f"to max_rank={search.options.max_rank} its values look like random noise"
    features = "a kink, a jump, a spike, a chirp or many harmonics"
    if search.shortfall:
        return f"it needs a higher rank than max_rank={search.options.max_rank}, as for {features}"
    return f"it is not smooth away from the diagonal ({features})"


def _remedy(search: Search, fft_would_do: bool) -> str:
    accept = ""
    if search.error <= search.usable:  # with room, since a looser search takes other samples
        accept = f"rtol={10.0 ** math.ceil(math.log10(3 * search.error)):.0e} to accept the error"
    if not fft_would_do:
        return f"Pass {accept}." if accept else "At small orders, use toarray() and scipy.linalg."
    if fft_fits(search.lags):
        exact = 'method="fft", which holds exactly whatever solve_toeplitz takes'
        return f"Pass {exact}{accept and ', or '}{accept}."
    size = checks.too_large(FFT_VECTORS * search.lags.n, search.lags.dtype)
    kernel = "a more accurate kernel (see hssop.kernels)"
    better = kernel if search.noisy or search.rough else "a smoother kernel"
    return f'Pass {accept or "a smaller n"}, or {better}; method="fft" {size}.'
