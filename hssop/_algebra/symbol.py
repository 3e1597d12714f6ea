"""What an operator is in terms of others, which tells at no cost that a result is Hermitian.

A symbol is a sum of multiples of words. A letter of a word stands for a matrix, and is four names:
its own, and those of its adjoint, its conjugate and its transpose.
"""

import cmath
import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

Letter = tuple[bytes, ...]
Word = tuple[Letter, ...]

_LONGEST = 64  # a longer word becomes one letter, so that repeated squaring stays cheap


def digest(*pieces: bytes | memoryview) -> bytes:
    """A name for what the pieces say."""
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece)
    return state.digest()[:16]


@dataclass(frozen=True, slots=True)
class Symbol:
    terms: dict[Word, complex]

    @staticmethod
    def identity() -> "Symbol":
        return Symbol({(): 1.0})

    @staticmethod
    def of(letter: Iterable[bytes]) -> "Symbol":
        return Symbol({(tuple(letter),): 1.0})

    @staticmethod
    def new(hermitian: bool = False, real: bool = False) -> "Symbol":
        """For a matrix that is related to no other."""
        name, distinct = os.urandom(15), (not hermitian) + 2 * (not real)  # the bits of a view
        return Symbol.of(name + bytes([view & distinct]) for view in range(4))

    @property
    def hermitian(self) -> bool:
        return self == self.adjoint()

    def adjoint(self) -> "Symbol":
        terms = self.terms.items()
        return Symbol(
            {tuple((b, a, d, c) for a, b, c, d in w[::-1]): k.conjugate() for w, k in terms}
        )

    def conjugate(self) -> "Symbol":
        terms = self.terms.items()
        return Symbol({tuple((c, d, a, b) for a, b, c, d in w): k.conjugate() for w, k in terms})

    def scaled(self, alpha: complex) -> "Symbol":
        terms = {word: alpha * factor for word, factor in self.terms.items() if alpha}
        in_range = all(factor and cmath.isfinite(factor) for factor in terms.values())
        return Symbol(terms) if in_range else Symbol.new()

    def plus(self, other: "Symbol") -> "Symbol":
        terms = self.terms.copy()
        for word, factor in other.terms.items():
            terms[word] = terms.get(word, 0) + factor
        return Symbol({word: factor for word, factor in terms.items() if factor}).scaled(1.0)

    def times(self, other: "Symbol") -> "Symbol":
        if not (self.terms and other.terms):
            return Symbol({})
        (first, alpha), (second, beta) = self._as_word(), other._as_word()
        return Symbol({first + second: alpha}).scaled(beta)

    def power(self, exponent: int) -> "Symbol":
        return self._as_letter(exponent) if exponent else Symbol.identity()

    def _as_word(self) -> tuple[Word, complex]:
        short = len(self.terms) == 1 and len(next(iter(self.terms))) <= _LONGEST
        (term,) = (self if short else self._as_letter(1)).terms.items()
        return term

    def _as_letter(self, exponent: int) -> "Symbol":
        def name(view: Symbol) -> bytes:
            terms = sorted((word, k.real + 0.0, k.imag + 0.0) for word, k in view.terms.items())
            return digest(repr((exponent, terms)).encode())

        conjugate = self.conjugate()
        return Symbol.of(map(name, (self, self.adjoint(), conjugate, conjugate.adjoint())))
