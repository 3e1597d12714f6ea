"""The ways to hold a Toeplitz matrix, and the choice between them."""

from collections.abc import Callable

from hssop._backend import Backend
from hssop._build.lags import Lags
from hssop._build.outcome import fft_fits
from hssop._build.search import Options, Search
from hssop._core.blas import serial_blas
from hssop._fft.toeplitz import Toeplitz
from hssop._tree import Tree

_FFT_IS_QUICK = 8192  # up to this order, a tree's speed is not worth the loss of any digit


def choose(lags: Lags, options: Options) -> Backend:
    """The tree where a low rank will do; else FFTs if they fit; else the tree at any rank."""
    # Reading the memory limit is slow, and a tame kernel seldom needs the answer.
    if not (lags.tame or fft_fits(lags)):
        return Tree.build(lags, options)
    noise_allowed = lags.n > _FFT_IS_QUICK
    with serial_blas():
        search = Search(lags, options)
        search.at_low_rank(noise_allowed)
        if search.error <= search.rtol or (noise_allowed and search.stopped_at_noise):
            return Tree.from_search(search)
    if lags.tame and not fft_fits(lags):
        return Tree.build(lags, options)
    return Toeplitz.build(lags, options)


METHODS: dict[str, Callable[[Lags, Options], Backend]] = {
    "auto": choose,
    "hss": Tree.build,
    "fft": Toeplitz.build,
}
