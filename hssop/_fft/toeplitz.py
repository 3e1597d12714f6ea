"""A Toeplitz matrix held as its first column and row."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
import scipy.fft
import scipy.sparse

from hssop._apply.convolution import Convolution, by_rows, diagonals_of
from hssop._backend import Backend
from hssop._build.lags import Lags
from hssop._build.options import Options
from hssop._build.outcome import FFT_VECTORS
from hssop._build.search import Search
from hssop._core import checks
from hssop._core.accuracy import Accuracy, Determinant
from hssop._core.blas import serial_blas
from hssop._core.errors import AccuracyWarning, log, warn
from hssop._core.form import EPS, Array
from hssop._core.matrix import ASYMMETRY, narrowed
from hssop._core.norm import max_abs, norm2
from hssop._core.selection import Selection
from hssop._fft.bezoutian import Bezoutian
from hssop._fft.gaps import ModifiedToeplitz
from hssop._fft.implicit import Refined
from hssop._fft.refine import Way
from hssop._fft.root import Root
from hssop._fft.schur import Recursion, recurse
from hssop._fft.solver import Solver
from hssop._fft.stable import stable_determinant, stable_way
from hssop._fft.ways import ways
from hssop._tree import Tree

_FEW_ROWS = 16  # dot products that cost less than one FFT product


class Toeplitz(Refined):
    """``sides`` are the first column, and that of the adjoint unless the two are the same.

    ``options`` and ``precision``, that of the caller's values, are kept for building the tree.
    """

    toeplitz = True

    def __init__(
        self, sides: Array, options: Options, precision: float, error: float = 0.0
    ) -> None:
        with np.errstate(all="ignore"):
            norm = _estimate_norm(sides)
            Lags.require_finite_norm(norm)
            if len(sides) == 2 and max_abs(skew := sides[0] - sides[1]) <= ASYMMETRY * norm:
                asymmetry = _estimate_norm(1j * skew[None]) if skew.any() else 0.0
                if asymmetry <= ASYMMETRY * norm:
                    sides, error = sides[:1] - skew / 2, error + asymmetry
                    sides[0, 0] = sides[0, 0].real
        super().__init__(sides.shape[1], sides.dtype, len(sides) == 1)
        self._sides, self._options, self._precision = sides, options, precision
        self._accuracy = Accuracy(norm, max(error, EPS * norm), options.tolerance(precision))
        self._adjoint_of: Toeplitz | None = None

    @staticmethod
    def build(lags: Lags, options: Options) -> "Toeplitz":
        remedy = '; for a smooth kernel, method="hss" takes almost none'
        checks.require_memory(FFT_VECTORS * lags.n, lags.dtype, 'method="fft"', remedy)
        sides = lags.in_full()
        return Toeplitz(_with_diagonal(sides, sides[0, 0]), options, lags.precision)

    @staticmethod
    def of(hermitian: Backend) -> "Toeplitz":
        """A Hermitian Toeplitz matrix of either method. A tree gives its first column."""
        if isinstance(hermitian, Toeplitz):
            return hermitian
        _, error, rtol = hermitian.accuracy

        def convert() -> Toeplitz:
            checks.require_memory(FFT_VECTORS * hermitian.n, hermitian.dtype, "the Cholesky factor")
            column = hermitian.first_column()[None]
            return Toeplitz(_with_diagonal(column, column[0, 0].real), Options(rtol), EPS, error)

        return hermitian.memo.get("in full", convert)

    @staticmethod
    def sum_of(terms: Sequence[tuple[complex, Backend]], hermitian: bool) -> "Toeplitz":
        """Of multiples of Toeplitz matrices that are held in any way; or its ``hermitian`` part."""
        n, dtype = terms[0][1].n, np.result_type(*(np.result_type(a, t.dtype) for a, t in terms))
        checks.require_memory(FFT_VECTORS * n, dtype, 'a sum with method="fft"')
        sides, error, options, precision = np.zeros((2, n), dtype), 0.0, Options(0.0), EPS
        with np.errstate(all="ignore"):
            for alpha, term in terms:
                if isinstance(term, Toeplitz):
                    own, precision = term._sides, max(precision, term._precision)
                    options = term._options._replace(rtol=options.rtol)
                else:
                    own = np.stack([term.first_column(), term.adjoint().first_column()])
                sides += np.array([[alpha], [alpha.conjugate()]]) * own
                error += abs(alpha) * term.accuracy.error
                options = options._replace(rtol=max(options.rtol, term.accuracy.rtol))
        sides = _with_diagonal(sides, sides[0, 0])
        return Toeplitz(
            sides[:1] / 2 + sides[1:] / 2 if hermitian else sides, options, precision, error
        )

    def _holding(self, sides: Array, factor: float = 1.0) -> Self:
        return type(self)(sides, self._options, self._precision, factor * self.accuracy.error)

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    def arrays(self) -> Iterator[Array]:
        yield from super().arrays()
        yield self._sides
        for key in "convolution", "bezoutian", "cholesky":
            if key in self.memo.values:
                yield from self.memo.values[key].arrays

    def _convolution(self) -> Convolution:
        return self.memo.get("convolution", lambda: Convolution.of(self._sides))

    def times(self, x: Array) -> Array:
        return by_rows(lambda rows: self._convolution().times(rows[None])[0], x, self.dtype)

    def at(self, lags: Array) -> Array:
        """The entries whose row less their column is ``lags``."""
        values = self._sides[np.where(lags < 0, -1, 0), np.abs(lags)]
        return np.where(lags < 0, values.conj(), values) if self.dtype.kind == "c" else values

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.at(rows.array() - columns[:, None]).T

    def rows_of_product(
        self, x: Array | scipy.sparse.csc_array, once: bool
    ) -> Callable[[Selection], Array]:
        whole = super().rows_of_product

        def product(rows: Selection) -> Array:
            if len(rows.indices) > _FEW_ROWS:
                return whole(x, once)(rows)
            mirrored, n = diagonals_of(self._sides)[::-1].copy(), self.n
            y = [mirrored[n - 1 - i : 2 * n - 1 - i] @ x for i in rows.indices]
            return np.array(y, np.result_type(self.dtype, x.dtype)).reshape(len(y), x.shape[1])

        return product if once else whole(x, once)

    def diagonal(self) -> Array:
        return np.full(self.n, self._sides[0, 0])

    def scaled(self, alpha: complex) -> "Toeplitz":
        factors = [[alpha], [alpha.conjugate()]] if alpha.imag else alpha.real
        return self._holding(self._sides * np.array(factors), abs(alpha))

    def adjoint(self) -> "Toeplitz":
        if self.hermitian:
            return self
        if self._adjoint_of is not None:
            return self._adjoint_of
        adjoint = self._holding(self._sides[::-1])
        adjoint._adjoint_of = self
        return adjoint

    def conjugate(self) -> "Toeplitz":
        return self._holding(self._sides.conj())

    def shifted(self, shift: complex) -> Self:
        shift = shift if shift.imag else shift.real
        return self._holding(_with_diagonal(self._sides, self._sides[0, 0] + shift))

    def part(self, n: int, stride: int) -> "Toeplitz":
        """The principal submatrix on ``n`` equally spaced indices."""
        return self if n == self.n else self._holding(self._sides[:, ::stride][:, :n].copy())

    def plus(self, diagonal: Array | complex) -> "Toeplitz | ModifiedToeplitz":
        if isinstance(diagonal, np.ndarray):
            return ModifiedToeplitz(self, None, narrowed(diagonal))
        return self.shifted(diagonal)

    def restricted(self, keep: Array) -> ModifiedToeplitz:
        return ModifiedToeplitz(self, keep, None)

    def is_definite(self) -> bool:
        if self.hermitian and "definite" not in self.memo.values:
            recursion = self._recurse()
            if "solver" not in self.memo.values:
                self.memo.values["recursion"] = recursion  # until the first way takes it
        return self.hermitian and self.memo.values["definite"]

    def _recurse(self) -> Recursion:
        with np.errstate(all="ignore"):
            recursion: Recursion = self.memo.values.pop("recursion", None) or recurse(self._sides)
            self.memo.values["definite"] = bool((recursion.pivots.real > 0).all())
        return recursion

    def root(self) -> Backend:
        return Root.of(self)

    def triangle(self) -> Root:
        """The Cholesky factor. It is computed, and may be refused, when it is first used."""
        return Root(self, self._sides[0])

    def _ways(self) -> Iterator[Way]:
        return ways(self._sides, self.times, self.scale, self._recurse, self._stable_way)

    def _stable_way(self) -> Way:
        return stable_way(self._sides, self.scale)

    def _find_solver(self) -> Solver:
        if self._adjoint_of is None:
            return super()._find_solver()
        way, good, _ = self._adjoint_of.solver

        def times(b: Array) -> Array:  # the adjoint is the matrix reversed and conjugated
            return way.times(b[::-1].conj())[::-1].conj()

        return Solver(way._replace(times=times, determinant=None), good)

    def _stable_determinant(self) -> Determinant:
        if self._adjoint_of is not None:
            sign, logdet = self._adjoint_of.unchecked_determinant()
            return Determinant(sign.conjugate(), logdet)
        return stable_determinant(self._sides, self.scale)

    @property
    def bezoutian(self) -> Bezoutian:
        row = self._sides[-1].conj()
        return self.memo.get(
            "bezoutian", lambda: Bezoutian.from_solver(self.solve, row, self.is_definite())
        )

    def inverse_diagonal(self) -> Array:
        values = self.bezoutian.diagonal()
        return values.real.astype(self.dtype) if self.hermitian else values

    @property
    def _lags(self) -> Lags:
        return Lags((self._sides[0], self._sides[-1].conj()), None, None, self._precision)

    def tree(self, wanted_by: str) -> Tree:
        def build() -> Tree:
            log.debug("order %d: building the tree that %s needs", self.n, wanted_by)
            return Tree.build(self._lags, self._options, wanted_by)

        built: Tree | None = self.memo.values.get("tree")
        if built is not None and not _meets_rtol(built):  # this matrix's own error does not show it
            warn(
                f"{wanted_by} uses a tree that misses rtol, with a relative error of "
                f"{built.accuracy.error / built.norm:.0e}",
                AccuracyWarning,
            )
        return self.memo.get("tree", build)

    def has_accurate_tree(self) -> bool:
        """Whether `tree` reaches ``rtol``, at any rank. Finding out never warns."""

        def look() -> bool:
            with serial_blas():
                search = Search(self._lags, self._options)
                search.at_any_rank(settle=False)
                if found := search.error <= search.rtol:
                    self.memo.get("tree", lambda: Tree.from_search(search))
            return found

        built = self.memo.values.get("tree")
        return self.memo.get("has tree", look) if built is None else _meets_rtol(built)


def _meets_rtol(tree: Tree) -> bool:
    return tree.accuracy.error <= tree.accuracy.rtol * tree.norm


def _with_diagonal(sides: Array, value: complex) -> Array:
    """A copy with that diagonal, and with a second side if that makes it differ from the first."""
    sides = np.array(sides[[0, -1]] if value.imag else sides, np.result_type(sides, value))
    sides[0, 0], sides[1:, 0] = value, value.conjugate()
    return sides


def _estimate_norm(sides: Array) -> float:
    """From below: by the first column and row, and by the Rayleigh quotients of sinusoids."""
    n, real = sides.shape[1], sides.dtype.kind != "c"
    tapered = sides * (np.arange(n, 0, -1) / n)
    tapered[:, 0] /= 2
    transform = scipy.fft.rfft if real else scipy.fft.fft
    spectra = transform(tapered, scipy.fft.next_fast_len(n, real))
    quotients = max_abs(spectra[0] + spectra[-1].conj())
    return max(quotients, *(norm2(side) for side in sides))
