"""The choice of a method for a model's covariance."""

from typing import NamedTuple

import numpy as np

from hssop._build.options import RTOL, Options
from hssop._build.search import Search
from hssop._core import checks
from hssop._core.blas import serial_blas
from hssop._core.errors import AccuracyWarning, CompressionError, warn
from hssop._fft.gaps import ANY_RANK, LARGEST_DENSE, ModifiedToeplitz
from hssop._fft.stable import QUICKLY_DENSE
from hssop._fft.toeplitz import Toeplitz
from hssop._gaussian.model import Model, no_covariance
from hssop._methods import FFT_IS_QUICK, SHARP, sharpening_trees
from hssop._tree import Tree

_FEW_SOLVES, _MOST_SOLVES = 256, 8192  # by FFTs: that cost less than any other way, and are borne
_SOLVE = (
    20_000  # the flops of dense elimination that a solve by FFTs costs as much as, for each row
)
_SINGLE = float(np.finfo(np.float32).eps)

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


def hold(model: Model, solves: int | None = None) -> Held | None:
    """It is positive definite; or None, if a dense matrix is the best that there is.

    The caller wants the determinant, or else what takes FFTs so many ``solves``.
    """
    lags, plain = model.lags, model.keep is None and np.ndim(model.noise) == 0
    quick = plain and lags.n <= FFT_IS_QUICK and not lags.tame  # a tree's check would cost as much
    if not quick and (held := _by_low_rank(model)) is not None:
        return held.checked()

    signal = Toeplitz.build(lags, Options())
    exact = Held.of(model, signal)
    direct = isinstance(exact.observed, ModifiedToeplitz) and exact.observed.is_direct
    suited = direct if solves is None else solves <= _FEW_SOLVES
    if plain or (suited and exact.observed.is_definite()):
        return exact.checked()
    if model.size <= QUICKLY_DENSE:
        return None

    if model.size > FFT_IS_QUICK and (held := _by_coarse_tree(model, any_rank=False)) is not None:
        return held
    if lags.n <= ANY_RANK and signal.has_accurate_tree():
        return Held.of(model, signal.tree("hssop.gp")).checked()
    dense = model.size <= LARGEST_DENSE and checks.fits_in_memory(2 * model.size**2, float)
    most = min(_MOST_SOLVES, model.size**2 // _SOLVE) if dense else _MOST_SOLVES
    suited |= solves is not None and solves <= most
    if dense and not (suited and exact.observed.is_definite()):
        return None
    if suited:
        return exact.checked()
    if (held := _by_coarse_tree(model, any_rank=True)) is not None:
        return held
    raise CompressionError(
        f"there is no fast way for {model.size:,} values with a kernel so rough, and with uneven "
        f"noise or so many gaps. Pass one noise for all, a smoother kernel, or at most "
        f"{LARGEST_DENSE:,} values"
    )


def _by_low_rank(model: Model) -> Held | None:
    held = None
    for tree in sharpening_trees(model.lags):
        held = Held.of(model, tree)
        if held.observed.conditioning.doubt < SHARP:
            break
    return held


def _by_coarse_tree(model: Model, any_rank: bool) -> Held | None:
    """With a warning, if it stops at the values' own noise or at the highest rank."""
    table = model.lags.table
    single = np.array_equal(table, table.astype(np.float32))
    with serial_blas():
        search = Search(model.lags, Options(Options().tolerance(_SINGLE) if single else RTOL))
        (search.at_any_rank if any_rank else search.at_low_rank)()
    if not search.error <= search.usable:
        return None
    held = Held.of(model, Tree.from_built(search.result(), model.lags, search.rtol))
    if search.error > RTOL:
        if not any_rank and not held.observed.is_definite():
            return None  # its error may be the cause
        warn(
            f"the kernel is held to a relative error of {search.error:.0e}, since its values are "
            "rough or rounded, and with uneven noise or so many gaps an exact way would be far "
            "slower. For an exact result, pass a smooth kernel in float64",
            AccuracyWarning,
        )
    return held.checked()
