"""The choice among the ways to invert a matrix, and what the chosen one says of its condition."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hssop._core.accuracy import ASSURED, SINGULAR, Conditioning, harmless_gain
from hssop._core.errors import log
from hssop._core.form import EPS, Array
from hssop._core.noise import fixed_noise
from hssop._core.norm import Product, norm_from_image
from hssop._fft.krylov import StalledError
from hssop._fft.refine import Way, contracts


class Solver(NamedTuple):
    """The first way that proved good, or if none did, any determinant that they gave."""

    way: Way
    good: bool
    image: Array | None = None  # of `fixed_noise`, if the way was tried on it

    @staticmethod
    def first_good(ways: Iterable[Way], times: Product, n: int) -> "Solver":
        determinant = None
        for way in ways:
            determinant, proven = way.determinant or determinant, way.bound < np.inf
            try:
                image = None if proven else contracts(times, way, n)
            except StalledError:
                image = None
            good = proven or image is not None
            log.debug("order %d: %s %s", n, way.name, "solves" if good else "fails")
            if good:
                return Solver(way._replace(determinant=determinant), True, image)
        return Solver(Way("none", times, (), determinant), False)

    @property
    def exactly_singular(self) -> bool:
        return self.way.determinant is not None and not self.way.determinant.sign

    def conditioning(
        self, n: int, scale: float, error: float, adjoint: Callable[[], Product]
    ) -> Conditioning:
        """For a matrix of that norm and absolute error. ``adjoint`` makes the adjoint's inverse."""
        way, good, image = self
        if not good:
            return Conditioning(np.inf if self.exactly_singular else SINGULAR, np.inf)
        norm, error = way.bound, error + 2 * EPS * scale
        if not norm * error < ASSURED:
            with np.errstate(all="ignore"):
                image = way.times(fixed_noise(n)) if image is None else image
                norm = norm_from_image(image, way.times, adjoint, harmless_gain(scale, error))
        return Conditioning(norm * scale, norm * error)
