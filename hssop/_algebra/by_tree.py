"""What a band and a product have in common: each turns to its tree for what it cannot do itself."""

from hssop._backend import Backend
from hssop._core.accuracy import Conditioning, Determinant
from hssop._core.form import Array


class ByTree(Backend):
    @property
    def ranks(self) -> tuple[int, ...]:
        return self.tree("ranks").ranks

    def scaled(self, alpha: complex) -> Backend:
        return self.tree("a multiple").scaled(alpha)

    def plus(self, diagonal: Array | complex) -> Backend:
        return self.tree("add_diagonal").plus(diagonal)

    def restricted(self, keep: Array) -> Backend:
        return self.tree("restrict").restricted(keep)

    def inverse(self) -> Backend:
        return self.tree("solve").inverse()

    def root(self) -> Backend:
        return self.tree("sqrt_factor").root()

    @property
    def conditioning(self) -> Conditioning:
        return self.tree("solve").conditioning

    def determinant(self) -> Determinant:
        return self.tree("slogdet").determinant()
