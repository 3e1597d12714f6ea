"""The choice of a method for a model's covariance. It never gives up a digit for speed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hssop._backend import Backend
from hssop._build.options import Options
from hssop._core import checks
from hssop._fft.gaps import ANY_RANK, LARGEST_DENSE, ModifiedToeplitz
from hssop._fft.stable import QUICKLY_DENSE
from hssop._fft.toeplitz import Toeplitz
from hssop._gaussian.model import Model, no_covariance
from hssop._methods import FFT_IS_QUICK, SHARP, sharpening_trees
from hssop._tree import Tree

_Observed = Tree | Toeplitz | ModifiedToeplitz


class Held(NamedTuple):
    signal: Tree | Toeplitz
    observed: _Observed  # the covariance of the observed values

    @staticmethod
    def of(model: Model, signal: Tree | Toeplitz) -> "Held":
        observed: _Observed = signal
        if np.ndim(model.noise) == 0 and model.noise:
            observed = observed.plus(model.noise)
        if model.keep is not None:
            observed = observed.restricted(model.keep)
        return Held(signal, observed.plus(model.noise) if np.ndim(model.noise) else observed)

    def checked(self) -> "Held":
        if not self.observed.is_definite() or self.observed.conditioning.singular:
            raise no_covariance()
        return self


def hold(
    model: Model, wanted_by: str, suits: Callable[[Backend], bool], will_do: bool = False
) -> Held | None:
    """It is positive definite; or None, if a dense matrix is the best that there is.

    FFTs serve where there is no low rank and the matrix ``suits`` them. If they ``will_do``, they
    serve in place of a refusal too.
    """
    lags, plain = model.lags, model.keep is None and np.ndim(model.noise) == 0
    quick = plain and lags.n <= FFT_IS_QUICK and not lags.tame  # a tree's check would cost as much
    if not quick and (held := _by_low_rank(model)) is not None:
        return held.checked()
    signal = Toeplitz.build(lags, Options())
    held = Held.of(model, signal)
    suited = plain or suits(held.observed)
    if plain or (suited and held.observed.is_definite()):
        return held.checked()
    if model.size <= QUICKLY_DENSE:
        return None
    if lags.n > ANY_RANK or not signal.has_accurate_tree():
        if model.size <= LARGEST_DENSE and checks.fits_in_memory(2 * model.size**2, float):
            return None
        if suited or will_do:
            return held.checked()
    return Held.of(model, signal.tree(wanted_by)).checked()


def _by_low_rank(model: Model) -> Held | None:
    held = None
    for tree in sharpening_trees(model.lags):
        held = Held.of(model, tree)
        if held.observed.conditioning.doubt < SHARP:
            break
    return held
