"""The warning or error for a search that missed ``rtol``, with the cause and a remedy that
works.
"""

import math

from hssop._dispatch import selector
from hssop._hss.build.search import TreeSearch
from hssop._runtime import checks
from hssop._runtime.errors import AccuracyWarning, CompressionError, warn


def report_shortfall(search: TreeSearch, needed_by: str | None = None) -> None:
    """Warn if the best tree misses ``rtol``, and raise if there is none of use.

    ``needed_by`` names the method of an ``"fft"`` operator that asked for the tree.
    """
    if search.error <= search.rtol:
        return
    kind = "Toeplitz" if search.entries.block_size == 1 else "block Toeplitz"
    subject = f"this {kind} matrix of order {search.entries.n}"
    if needed_by is not None:
        subject = f'{needed_by} needs a tree even with method="fft", and {subject}'
    explanation = f"{_cause(search)}. {_remedy(search, needed_by is None)}"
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


def _cause(search: TreeSearch) -> str:
    if search.noisy:
        return "its values are noisy (measured or rounded, or from cancellation or a large phase)"
    if search.rough:
        return f"to max_rank={search.options.max_rank} its values look like random noise"
    features = "a kink, a jump, a spike, a chirp or many harmonics"
    if search.shortfall:
        return f"it needs a higher rank than max_rank={search.options.max_rank}, as for {features}"
    return f"it is not smooth away from the diagonal ({features})"


def _remedy(search: TreeSearch, fft_would_do: bool) -> str:
    accept = ""
    # With a margin, since a looser search takes other samples.
    if search.error <= search.usable:
        accept = f"rtol={10.0 ** math.ceil(math.log10(3 * search.error)):.0e} to accept the error"
    if not fft_would_do:
        n, dtype = search.entries.n, search.entries.dtype
        dense = ", and nor do toarray() and scipy.linalg" * checks.fits_in_memory(2 * n**2, dtype)
        return f"Pass {accept}." if accept else f"Products and solve need no tree{dense}."
    entries = search.entries.n * search.entries.block_size  # in the first block column
    if selector.fft_fits(entries, search.entries.dtype):
        exact = 'method="fft", which holds exactly whatever solve_toeplitz takes'
        return f"Pass {exact}{accept and ', or '}{accept}."
    size = checks.too_large(selector.FFT_VECTORS * entries, search.entries.dtype)
    return f'Pass {accept or "a smaller n"}; method="fft" {size}.'
