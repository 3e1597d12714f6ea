"""The ways to hold a Toeplitz matrix, and the choice between them."""

from collections.abc import Callable, Iterator

from hssop._backend import Backend
from hssop._build.lags import Lags
from hssop._build.options import RTOL, Options
from hssop._build.outcome import fft_fits
from hssop._build.search import Search
from hssop._core.blas import serial_blas
from hssop._fft.toeplitz import Toeplitz
from hssop._tree import Tree

FFT_IS_QUICK = 8192  # up to this order, a tree's speed is not worth the loss of any digit
SHARP = 1e-4  # a bound on a solution's error above which a closer tree is worth its building
_CLOSEST = 1e-14  # about the least error that a tree of any smooth kernel can reach


def choose(lags: Lags, options: Options) -> Backend:
    """The tree where a low rank will do; else FFTs if they fit; else the tree at any rank."""
    # Reading the memory limit is slow, and a tame kernel seldom needs the answer.
    if not (lags.tame or fft_fits(lags)):
        return Tree.build(lags, options)
    noise_allowed = lags.n > FFT_IS_QUICK
    with serial_blas():
        search = Search(lags, options)
        search.at_low_rank(noise_allowed)
        if search.error <= search.rtol or (noise_allowed and search.stopped_at_noise):
            return Tree.from_search(search)
    if lags.tame and not fft_fits(lags):
        return Tree.build(lags, options)
    return Toeplitz.build(lags, options)


def sharpening_trees(lags: Lags) -> Iterator[Tree]:
    """For a caller with no ``rtol``: a tree of low rank, if there is one; and then a closer one."""
    error = RTOL
    for goal in RTOL, _CLOSEST:
        with serial_blas():
            search = Search(lags, Options(goal))
            search.at_low_rank(noise_allowed=False)
        if not search.error <= error:
            return
        yield Tree.from_built(search.result(), lags, RTOL)
        if (error := search.error) <= _CLOSEST:
            return


METHODS: dict[str, Callable[[Lags, Options], Backend]] = {
    "auto": choose,
    "hss": Tree.build,
    "fft": Toeplitz.build,
}
