"""What an operator holds: a form, perhaps restricted to some indices, perhaps plus a diagonal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hssop._core.form import EPS, Array, Form, adjoint
from hssop._core.norm import max_abs

ASYMMETRY = 64 * EPS  # a matrix this near its adjoint is taken for Hermitian


@dataclass(frozen=True, eq=False)
class Matrix:
    """``form[keep][:, keep] + diag(extra)``.

    Gaps and a diagonal stay outside the form, so products still use its shared generators.
    """

    form: Form
    form_is_hermitian: bool
    keep: Array | None = None
    extra: Array | None = None

    @property
    def n(self) -> int:
        return self.form.n if self.keep is None else len(self.keep)

    @property
    def dtype(self) -> np.dtype[Any]:
        return (
            self.form.dtype if self.extra is None else np.result_type(self.form.dtype, self.extra)
        )

    @property
    def shared(self) -> bool:
        """Whether there is no per-entry data."""
        return self.keep is None and self.extra is None and self.form.shared

    @property
    def hermitian(self) -> bool:
        return self.form_is_hermitian and (self.extra is None or self.extra.dtype.kind != "c")

    @property
    def largest_extra(self) -> float:
        return 0.0 if self.extra is None else max_abs(self.extra)

    def arrays(self) -> Iterator[Array]:
        yield from self.form.arrays()
        yield from (array for array in (self.keep, self.extra) if array is not None)

    def spread(self, values: Array) -> Array:
        """Values for the kept indices, with zeros at the rest of the form's."""
        if self.keep is None:
            return values
        result = np.zeros((self.form.n, *values.shape[1:]), values.dtype)
        if values.size == len(values):  # NumPy scatters numbers twice as fast as rows
            result.reshape(-1)[self.keep] = values.reshape(-1)
        else:
            result[self.keep] = values
        return result

    def mask(self) -> Array:
        """Whether each of the form's indices is kept."""
        return self.spread(np.ones(self.n, bool))

    def kept(self, values: Array) -> Array:
        return values if self.keep is None else values.take(self.keep, 0)

    def scaled(self, alpha: complex) -> "Matrix":
        form = self.form.scaled(alpha)
        hermitian = is_hermitian(form) if alpha.imag else self.form_is_hermitian or alpha == 0
        return Matrix(form, hermitian, self.keep, narrowed(self.extra, alpha))

    def plus(self, diagonal: Array | complex) -> "Matrix":
        if isinstance(diagonal, np.ndarray) or self.extra is not None or not self.form.shared:
            extra = diagonal if self.extra is None else self.extra + diagonal
            return replace(self, extra=narrowed(np.broadcast_to(extra, self.n)))
        form = self.form.shifted(diagonal)
        hermitian = is_hermitian(form) if diagonal.imag else self.form_is_hermitian
        return Matrix(form, hermitian, self.keep)

    def restricted(self, keep: Array) -> "Matrix":
        extra = None if self.extra is None else narrowed(self.extra[keep])
        return replace(self, keep=keep if self.keep is None else self.keep[keep], extra=extra)

    def conjugate(self) -> "Matrix":
        extra = None if self.extra is None else self.extra.conj()
        return replace(self, form=self.form.each(np.ndarray.conj), extra=extra)

    def adjoint(self) -> "Matrix":
        form = self.form if self.form_is_hermitian else self.form.adjoint()
        return replace(self, form=form, extra=None if self.extra is None else self.extra.conj())


def narrowed(values: Array | None, factor: complex = 1.0) -> Array | None:
    """A new array of the values times a factor, real if it can be."""
    if values is None:
        return None
    values = values * factor
    return values.real.copy() if values.dtype.kind == "c" and not values.imag.any() else values


def is_hermitian(form: Form) -> bool:
    """Whether a form is plain, with ``V = Uᴴ`` and each ``D`` Hermitian to rounding."""
    return all(
        run.E is None
        and run.one_basis
        and max_abs(run.D - adjoint(run.D)) <= ASYMMETRY * max_abs(run.D)
        for run in form.runs()
    )
