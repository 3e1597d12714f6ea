"""A Toeplitz matrix with gaps or a vector diagonal, and the fast ways to solve with it."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from hssop._core.accuracy import Determinant
from hssop._core.form import Array
from hssop._core.noise import fixed_noise
from hssop._core.norm import norm2
from hssop._fft import krylov
from hssop._fft.bezoutian import Bezoutian
from hssop._fft.implicit import Modified, Refined, on_kept, tree_way
from hssop._fft.local import local_inverse
from hssop._fft.refine import TRUSTED, Way
from hssop._fft.stable import DENSE, QUICKLY_DENSE, dense_lu
from hssop._fft.ways import SMALL

if TYPE_CHECKING:
    from hssop._fft.toeplitz import Toeplitz

ANY_RANK = 1 << 17  # up to this order, per-node factors of any rank fit in a few GB
LARGEST_DENSE = 16_384  # 2 GiB, and about a minute
_MILD = 1000  # a diagonal that spans at most this is near enough to a constant
_NUDGE = 1e-8  # of the norm: it makes a singular matrix invertible, and costs half the digits

_Maker = Callable[[], Way | None]


class ModifiedToeplitz(Modified):
    base: "Toeplitz"
    _dense_limit = LARGEST_DENSE

    def plus(self, diagonal: Array | complex) -> Self:
        if self.extra is None and not isinstance(diagonal, np.ndarray):
            return type(self)(self.base.shifted(diagonal), self.keep, None)
        return super().plus(diagonal)

    @property
    def _hull(self) -> tuple["Toeplitz", Array]:
        """The smallest Toeplitz matrix that has all the kept indices, and their places in it."""

        def find() -> tuple["Toeplitz", Array]:
            if self.keep is None:
                return self.base, np.arange(self.n)
            stride = int(np.gcd.reduce(np.diff(self.keep))) or 1
            keep = (self.keep - self.keep[0]) // stride
            return self.base.part(int(keep[-1]) + 1, stride), keep

        return self.memo.get("hull", find)

    @property
    def _few_gaps(self) -> bool:
        return self._hull[0].n - self.n <= QUICKLY_DENSE

    @property
    def is_direct(self) -> bool:
        """Whether the whole inverse, corrected for the gaps, is the first way to try."""
        if self.extra is not None or self.n <= SMALL:
            return False
        return self._few_gaps if self.n > DENSE else self._hull[0].n < 2 * self.n

    @property
    def _direct_way(self) -> Way | None:
        """Its determinant is only the factor that the gaps contribute."""
        if not self.is_direct or self._hull[0].conditioning.singular:
            return None
        hull, keep = self._hull
        return self.memo.get("direct way", lambda: _corrected(hull.bezoutian, keep))

    def _ways(self) -> Iterator[Way]:
        if (way := self._direct_way) is not None:
            yield way._replace(determinant=None)
        if self.n > DENSE:
            definite, makers = self._suits_cg(), self._preconditioners()
            yield from self._iterations(definite, makers, krylov.BRISK)
            if self.n <= QUICKLY_DENSE and (way := self._dense_way()) is not None:
                yield way
                return
            if self.span <= ANY_RANK and self.base.has_accurate_tree():
                yield tree_way(self.tree("solve"))
            yield from self._iterations(definite, makers, krylov.PATIENT)
        yield from super()._ways()

    def _iterations(self, definite: bool, makers: list[_Maker], steps: int) -> Iterator[Way]:
        """One for each preconditioner, which must converge within ``steps`` when it is tried."""
        iterate = krylov.cg if definite else krylov.gmres
        for make in makers:
            if (way := make()) is not None:
                system = self.times, way.times, self.dtype
                name = f"{iterate.__name__} with {way.name}, given {steps} steps,"
                yield Way(name, iterate(*system), way.arrays, on_trial=iterate(*system, steps))

    def is_definite(self) -> bool:
        """Whether the hull is, with the least of the diagonal. That is enough, but not needed."""
        if self.extra is None:
            return self._hull[0].is_definite()
        return self.hermitian and self._hull[0].shifted(float(self.extra.min())).is_definite()

    def _suits_cg(self) -> bool:
        if not self.hermitian:
            return False
        least = 0.0 if self.extra is None else float(self.extra.min())
        return self._hull[0].shifted(least + _NUDGE * self.scale).is_definite()

    def _preconditioners(self) -> list[_Maker]:
        """The likelier first: one that knows every lag, or one that knows every gap and entry."""
        hull, keep = self._hull
        extra = np.zeros(self.n) if self.extra is None else self.extra

        @functools.cache
        def whole() -> Way | None:
            typical = complex(np.median(extra.real), np.median(extra.imag))
            near = hull.shifted(typical or _NUDGE * self.scale)
            if near.conditioning.singular:
                return None
            if self._few_gaps:
                return _corrected(near.bezoutian, keep)
            inverse = near.solver.way
            return Way(
                "the Toeplitz inverse",
                lambda b: on_kept(inverse.times, b, keep, near.n),
                inverse.arrays,
            )

        @functools.cache
        def local() -> Way | None:
            return local_inverse(hull.at, keep, extra + _NUDGE**1.5 * self.scale)

        mild = np.abs(extra).max() <= _MILD * np.abs(extra).min()
        return [whole, local] if mild and self._few_gaps else [local, whole]

    def determinant(self) -> Determinant:
        return Refined.determinant(self) if self.is_direct else super().determinant()

    def _stable_determinant(self) -> Determinant:
        way = self._direct_way
        if way is not None and way.determinant is not None:
            b = fixed_noise(self.n)
            x = way.times(b)
            if norm2(b - self.times(x)) <= TRUSTED * self.scale * norm2(x):
                sign, logdet = self._hull[0].determinant()
                return Determinant(sign * way.determinant.sign, logdet + way.determinant.logdet)
        return super()._stable_determinant()


def _corrected(inverse: Bezoutian, keep: Array) -> Way | None:
    """The inverse of the kept block, from the whole inverse ``X`` and the gaps ``g``.

    It is ``X − X[:, g] inv(X[g, g]) X[g, :]``, and the determinant gains a factor ``det X[g, g]``.
    """
    gaps = np.setdiff1d(np.arange(inverse.n), keep, assume_unique=True)
    if not len(gaps):
        return Way("the Toeplitz inverse", inverse.times, inverse.arrays, Determinant(1.0, 0.0))
    block = dense_lu(inverse.block(gaps))
    if block is None:
        return None

    def times(b: Array) -> Array:
        x = inverse.times(b)
        forces = np.zeros_like(x)
        forces[gaps] = block.times(x[gaps])
        return x - inverse.times(forces)

    return Way(
        f"the Toeplitz inverse, corrected for {len(gaps)} gaps",
        lambda b: on_kept(times, b, keep, inverse.n),
        [*inverse.arrays, *block.arrays],
        block.determinant,
    )
