"""A record of how an operator was made from others, which shows at no cost if it is Hermitian.

It is a sum of multiples of *words*, and a word is a product of *letters*. A letter stands for a
matrix. It has four names: its own, and those of its adjoint, its conjugate and its transpose.
"""

import cmath
import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hssop._matrices.banded import BandedMatrix

Letter = tuple[bytes, ...]
Word = tuple[Letter, ...]

_LONGEST = 64  # a longer word becomes one letter, so that repeated squaring stays cheap


def _digest(*pieces: bytes | memoryview) -> bytes:
    """Return a name that depends only on the contents of the pieces."""
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece)
    return state.digest()[:16]


@dataclass(frozen=True, slots=True)
class SymbolicForm:
    terms: dict[Word, complex]

    @staticmethod
    def identity() -> "SymbolicForm":
        return SymbolicForm({(): 1.0})

    @staticmethod
    def of(letter: Iterable[bytes]) -> "SymbolicForm":
        return SymbolicForm({(tuple(letter),): 1.0})

    @staticmethod
    def new(hermitian: bool = False, real: bool = False) -> "SymbolicForm":
        """Return a new letter, for a matrix that is related to no other."""
        name, class_count = os.urandom(15), (not hermitian) + 2 * (not real)  # the bits of a view
        return SymbolicForm.of(name + bytes([view & class_count]) for view in range(4))

    @property
    def hermitian(self) -> bool:
        return self == self.adjoint()

    def adjoint(self) -> "SymbolicForm":
        terms = self.terms.items()
        return SymbolicForm(
            {tuple((b, a, d, c) for a, b, c, d in w[::-1]): k.conjugate() for w, k in terms}
        )

    def conjugate(self) -> "SymbolicForm":
        terms = self.terms.items()
        return SymbolicForm(
            {tuple((c, d, a, b) for a, b, c, d in w): k.conjugate() for w, k in terms}
        )

    def scaled(self, alpha: complex) -> "SymbolicForm":
        terms = {word: alpha * factor for word, factor in self.terms.items() if alpha}
        in_range = all(factor and cmath.isfinite(factor) for factor in terms.values())
        return SymbolicForm(terms) if in_range else SymbolicForm.new()

    def plus(self, other: "SymbolicForm") -> "SymbolicForm":
        terms = self.terms.copy()
        for word, factor in other.terms.items():
            terms[word] = terms.get(word, 0) + factor
        return SymbolicForm({word: factor for word, factor in terms.items() if factor}).scaled(1.0)

    def times(self, other: "SymbolicForm") -> "SymbolicForm":
        if not (self.terms and other.terms):
            return SymbolicForm({})
        (first, alpha), (second, beta) = self._as_word(), other._as_word()
        return SymbolicForm({first + second: alpha}).scaled(beta)

    def over(self, other: "SymbolicForm") -> complex | None:
        """Return the number that another form must be multiplied by to give this one, or None."""
        if self.terms.keys() != other.terms.keys():
            return None
        ratios = {factor / other.terms[word] for word, factor in self.terms.items()}
        return ratios.pop() if len(ratios) == 1 else None

    def power(self, exponent: int) -> "SymbolicForm":
        return self._as_letter(exponent) if exponent else SymbolicForm.identity()

    def _as_word(self) -> tuple[Word, complex]:
        short = len(self.terms) == 1 and len(next(iter(self.terms))) <= _LONGEST
        (term,) = (self if short else self._as_letter(1)).terms.items()
        return term

    def _as_letter(self, exponent: int) -> "SymbolicForm":
        def name(view: SymbolicForm) -> bytes:
            terms = sorted((word, k.real + 0.0, k.imag + 0.0) for word, k in view.terms.items())
            return _digest(repr((exponent, terms)).encode())

        conjugate = self.conjugate()
        return SymbolicForm.of(map(name, (self, self.adjoint(), conjugate, conjugate.adjoint())))


def symbolic_band(band: BandedMatrix) -> SymbolicForm:
    """Return the form of a sparse operand. Equal matrices get equal forms."""
    if band.is_diagonal and band.toeplitz:
        return SymbolicForm.identity().scaled(band.values.item())

    def name(each: BandedMatrix) -> bytes:
        return _digest(each.offsets.tobytes(), np.ascontiguousarray(each.values + 0.0).data)

    def pair(each: BandedMatrix) -> list[bytes]:
        return [name(each)] * 2 if each.hermitian else [name(each), name(each.adjoint())]

    own = pair(band)
    return SymbolicForm.of(own + (pair(band.conjugate()) if band.dtype.kind == "c" else own))
