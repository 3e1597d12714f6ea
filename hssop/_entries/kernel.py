"""Kernels as objects that add and multiply, and that know how smooth they are."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from hssop._entries.evaluate import Function, evaluate, evaluate_on_grid, needs_radial
from hssop._runtime import checks
from hssop._runtime.arrays import Array


class Kernel:
    """A function of the lag, from a factory in `hssop.kernels` or from arithmetic on such.

    Kernels add, subtract and multiply with each other and with plain callables, and scale by
    numbers. They are immutable, and can be pickled if their callables can.

    Examples
    --------
    >>> from hssop import kernels
    >>> kernel = 4 * kernels.gaussian(100) * kernels.cosine(12) + 0.5 * kernels.white()
    >>> kernel
    4.0 * gaussian(length=100.0) * cosine(period=12.0) + 0.5 * white()
    >>> kernel([0, -1.5, 6]).round(3)
    array([ 4.5  ,  2.828, -3.993])
    """

    __array_ufunc__ = None  # so that a NumPy number leaves its product with a kernel to us

    def __call__(self, lags: ArrayLike, *others: ArrayLike) -> Array:
        """The values at real lags of any shape, or a `ValueError` where they are not defined.

        A kernel on a grid takes an array of lags for each axis, and broadcasts them.
        """
        each = [checks.as_numbers(np.asarray(axis), "lags") for axis in (lags, *others)]
        if any(k.dtype.kind == "c" for k in each):
            raise TypeError("lags must be real, not complex128")
        with np.errstate(all="ignore"):
            if not others:
                return self._values(each[0].ravel()).reshape(each[0].shape)
            each = [np.array(k, ndmin=max(map(np.ndim, each))) for k in each]
            return np.asarray(self._on_grid(each))

    def _on_grid(self, lags: Sequence[Array]) -> Array:
        """Return the values, given arrays of lags that broadcast and have the same ``ndim``."""
        raise needs_radial(repr(self), len(lags))

    @property
    def _even(self) -> bool:
        """Whether it is known, on a grid, to be even in each axis."""
        return False

    def _values(self, k: Array) -> Array:
        """Return a new array of values, given flat lags that must not be written to."""
        raise NotImplementedError("make a kernel with a factory in hssop.kernels")

    @property
    def _peaks(self) -> tuple[float, ...] | None:
        """The lags of the narrow features that sampling could miss, or None if they are unknown."""
        return None

    @property
    def _exact(self) -> bool:
        """Whether the values are known to have no noise but their last bits."""
        return False

    @property
    def _known_smooth(self) -> bool:
        """See `is_known_smooth`."""
        return False

    @property
    def _known_semidefinite(self) -> bool:
        """See `is_known_semidefinite`."""
        return False

    def __add__(self, other: "Function | int") -> "Kernel":
        return _sum(self, other)

    def __radd__(self, other: "Function | int") -> "Kernel":
        return _sum(other, self)

    def __sub__(self, other: Function) -> "Kernel":
        return _sum(self, _product(-1, other) if callable(other) else other)

    def __rsub__(self, other: Function) -> "Kernel":
        return _sum(other, -self)

    def __mul__(self, other: "Function | complex") -> "Kernel":
        return _product(self, other)

    def __rmul__(self, other: "Function | complex") -> "Kernel":
        return _product(other, self)

    def __truediv__(self, other: complex) -> "Kernel":
        if callable(other):
            raise _needs_callable("a quotient of kernels", "f(k) / g(k)")
        return _product(1 / checks.as_scalar(other, "a kernel's divisor"), self)

    def __rtruediv__(self, other: object) -> NoReturn:
        raise _needs_callable("division by a kernel", "1 / g(k)")

    def __pow__(self, other: object) -> NoReturn:
        raise _needs_callable("a power of a kernel", "g(k) ** p")

    def __pos__(self) -> "Kernel":
        return self

    def __neg__(self) -> "Kernel":
        return _product(-1, self)


@dataclass(frozen=True, repr=False)
class Formula(Kernel):
    """``function(k, *parameters)``, which is NaN where it is not defined."""

    label: str
    function: Callable[..., Array]
    parameters: tuple[float, ...]
    peaks: tuple[float, ...] = ()
    oscillates: bool = False
    semidefinite: bool = True

    def __repr__(self) -> str:
        return self.label

    def _values(self, k: Array) -> Array:
        values = self.function(k, *self.parameters)
        if np.count_nonzero(undefined := np.isnan(values)):
            raise ValueError(f"{self} is not defined at lag {k[undefined.argmax()]}")
        return values

    @property
    def _peaks(self) -> tuple[float, ...]:
        return self.peaks

    @property
    def _exact(self) -> bool:
        return True

    @property
    def _known_smooth(self) -> bool:
        return not self.oscillates

    @property
    def _known_semidefinite(self) -> bool:
        return self.semidefinite


class White(Formula):
    """The one formula that serves on any grid as it is."""

    def _on_grid(self, lags: Sequence[Array]) -> Array:
        return np.asarray(math.prod(self.function(k) for k in lags))

    @property
    def _even(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class _Wrapped(Kernel):
    function: Function

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)

    def _values(self, k: Array) -> Array:
        values = evaluate(self.function, k, repr(self))
        return checks.as_numbers(values, f"the result of the kernel {self}").copy()

    def _on_grid(self, lags: Sequence[Array]) -> Array:
        values = evaluate_on_grid(self.function, lags)
        return checks.as_numbers(values, f"the result of the kernel {self}").copy()


@dataclass(frozen=True, repr=False)
class _Combination(Kernel):
    parts: tuple[Kernel, ...]

    @property
    def _peaks(self) -> tuple[float, ...] | None:
        peaks = [part._peaks for part in self.parts]
        return None if None in peaks else tuple(lag for own in peaks for lag in own or ())

    @property
    def _exact(self) -> bool:
        return all(part._exact for part in self.parts)

    @property
    def _known_smooth(self) -> bool:
        return self._exact and all(part._known_smooth for part in self.parts)

    @property
    def _known_semidefinite(self) -> bool:
        return self._exact and all(part._known_semidefinite for part in self.parts)

    @property
    def _even(self) -> bool:
        return all(part._even for part in self.parts)

    def _values(self, k: Array) -> Array:
        return self._combine(part._values(k) for part in self.parts)

    def _on_grid(self, lags: Sequence[Array]) -> Array:
        return self._combine(part._on_grid(lags) for part in self.parts)

    def _combine(self, values: Iterable[Array]) -> Array:
        raise NotImplementedError


class _KernelSum(_Combination):
    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _combine(self, values: Iterable[Array]) -> Array:
        return functools.reduce(np.add, values)


@dataclass(frozen=True, repr=False)
class _KernelProduct(_Combination):
    scale: complex = 1.0

    def __repr__(self) -> str:
        factors = [
            f"({part})" if isinstance(part, _KernelSum) else repr(part) for part in self.parts
        ]
        return " * ".join([repr(self.scale)] * (self.scale != 1) + factors)

    def _combine(self, values: Iterable[Array]) -> Array:
        product: Array = functools.reduce(np.multiply, values)
        return product if self.scale == 1 else self.scale * product

    @property
    def _exact(self) -> bool:
        return self.scale == abs(self.scale) and super()._exact  # others may cancel in a sum


def _needs_callable(what: str, body: str) -> TypeError:
    return TypeError(f"write {what} as a callable: lambda k: {body}")


def _parts(operand: Function, combination: type[_Combination]) -> tuple[Kernel, ...]:
    """Return an operand's terms or factors, flattened so that a long chain needs no recursion."""
    if isinstance(operand, combination):
        return operand.parts
    return (as_kernel(operand),)


def as_kernel(function: Function) -> Kernel:
    return function if isinstance(function, Kernel) else _Wrapped(function)


def _sum(*terms: Any) -> Kernel:
    parts: tuple[Kernel, ...] = ()
    for term in terms:
        if callable(term):
            parts += _parts(term, _KernelSum)
        elif not isinstance(term, numbers.Number):
            raise TypeError(f"a kernel adds to a kernel or a callable, not {type(term).__name__}")
        elif term:  # sum() starts from 0
            raise TypeError(
                "adding a number to a kernel is ambiguous: add a multiple of kernels.white() for "
                "a nugget, or a callable such as np.ones_like for a constant"
            )
    return _KernelSum(parts) if len(parts) > 1 else parts[0]


def _product(*factors: Any) -> Kernel:
    parts: tuple[Kernel, ...] = ()
    scale: complex = 1.0
    for factor in factors:
        if callable(factor):
            parts += _parts(factor, _KernelProduct)
            scale *= factor.scale if isinstance(factor, _KernelProduct) else 1.0
        elif isinstance(factor, tuple):
            raise TypeError(
                "a kernel cannot multiply a pair (c, r); multiply each side of the pair by it"
            )
        else:
            scale *= checks.as_scalar(factor, "a kernel's factor")
    return _KernelProduct(parts, checks.as_scalar(scale, "a kernel's factor"))


def narrow_features(function: Function) -> tuple[float, ...] | None:
    """Return the lags of narrow features that sampling could miss, or None if they are unknown."""
    return function._peaks if isinstance(function, Kernel) else None


def is_exact(function: Function) -> bool:
    """Return whether the values are known to have no noise but their last bits."""
    return isinstance(function, Kernel) and function._exact


def is_even(function: Function) -> bool:
    """Return whether a kernel on a grid is known to be even in each axis."""
    return isinstance(function, Kernel) and function._even


def is_known_smooth(function: Function) -> bool:
    """Return whether a kernel is known to be exact, smooth and non-oscillatory."""
    return isinstance(function, Kernel) and function._known_smooth


def is_known_semidefinite(function: Function) -> bool:
    """Return whether a kernel's symmetric matrix is known to be positive semidefinite."""
    return isinstance(function, Kernel) and function._known_semidefinite


def evaluate_exact(kernel: Any, lags: Array) -> Array:
    """Do as `evaluate`, for a kernel that `is_exact`. Its values are float64."""
    with np.errstate(all="ignore"):
        values: Array = kernel._values(np.asarray(lags, np.float64))
    return values
