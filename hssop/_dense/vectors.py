"""The processor's vectors of floats, as portable LLVM IR for the intrinsics of this package."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = llvmlite.binding.get_host_cpu_features().flatten()

LANES = 8 if "+avx512f" in _FEATURES else 4

INT, REAL = ir.IntType(64), ir.DoubleType()
VECTOR = ir.VectorType(REAL, LANES)
_INT32 = ir.IntType(32)


class Emitter:
    """Emits arithmetic on vectors and on addresses. A Python integer stands for a constant."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def sum(self, *terms: Any) -> Any:
        """Of integers; a pair stands for its product."""
        total = INT(0)
        for term in terms:
            value = self.builder.mul(*map(_int, term)) if isinstance(term, tuple) else _int(term)
            total = self.builder.add(total, value)
        return total

    def compare(self, left: Any, relation: str, right: Any) -> Any:
        return self.builder.icmp_signed(relation, _int(left), _int(right))

    def least(self, left: Any, right: Any) -> Any:
        return self.builder.select(self.compare(left, "<", right), _int(left), _int(right))

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, _int(start), _int(stop), INT(step)) as (i, _):
            yield i

    def variable(self) -> Any:
        """A vector that starts as zero, and that LLVM will keep in a register."""
        return cgutils.alloca_once_value(self.builder, VECTOR(None))

    def splat(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        first = self.builder.insert_element(empty, value, _INT32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))

    def reversed(self, vector: Any) -> Any:
        order = ir.VectorType(_INT32, LANES)(list(range(LANES))[::-1])
        return self.builder.shuffle_vector(vector, vector, order)

    def first_lanes(self, count: Any) -> Any:
        """The mask of the lanes below ``count``."""
        lanes = ir.VectorType(INT, LANES)(list(range(LANES)))
        return self.builder.icmp_signed("<", lanes, self.splat(count))

    def pointer(self, address: Any, kind: Any = REAL) -> Any:
        return self.builder.inttoptr(address, kind.as_pointer())

    def load(self, address: Any, mask: Any = None) -> Any:
        """Lanes outside the mask are zero, and are not read."""
        pointer = self.pointer(address, VECTOR)
        if mask is None:
            return self.builder.load(pointer, align=8)
        return self._call("masked.load.{}.p0", VECTOR, pointer, _INT32(8), mask, VECTOR(None))

    def store(self, value: Any, address: Any, mask: Any = None) -> None:
        pointer = self.pointer(address, VECTOR)
        if mask is None:
            self.builder.store(value, pointer, align=8)
        else:
            self._call("masked.store.{}.p0", ir.VoidType(), value, pointer, _INT32(8), mask)

    def add_product(self, variable: Any, left: Any, right: Any) -> None:
        self.builder.store(self.fma(left, right, self.builder.load(variable)), variable)

    def fma(self, left: Any, right: Any, addend: Any) -> Any:
        return self._call("fmuladd.{}", VECTOR, left, right, addend)

    def total(self, variable: Any) -> Any:
        """The sum of a variable's lanes."""
        vector = self.builder.load(variable)
        return self._call("vector.reduce.fadd.{}", REAL, REAL(-0.0), vector, flags=("reassoc",))

    def _call(self, name: str, returns: Any, *args: Any, flags: tuple[str, ...] = ()) -> Any:
        kind = ir.FunctionType(returns, [arg.type for arg in args])
        name = "llvm." + name.format(f"v{LANES}f64")
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, args, fastmath=flags)


def _int(value: Any) -> Any:
    return INT(value) if isinstance(value, int) else value
