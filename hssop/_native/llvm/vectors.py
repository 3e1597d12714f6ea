"""The processor's vectors of floats, as portable LLVM IR for the intrinsics of this package."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from hssop._native.llvm.intrinsics import WORD, intrinsic, pointer_at

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = get_host_cpu_features()

ARM = llvmlite.binding.get_process_triple().startswith(("aarch64", "arm64"))
LANES = 8 if "+avx512f" in _FEATURES else 4

INT, REAL = ir.IntType(64), ir.DoubleType()
VECTOR = ir.VectorType(REAL, LANES)
_INT32 = ir.IntType(32)


class Emitter:
    """Emits arithmetic on vectors and on addresses. A Python integer stands for a constant."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def sum(self, *terms: Any) -> Any:
        """Emit a sum of integers, in which a pair stands for its product."""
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

    def along(self, length: Any) -> Iterator[tuple[Any, Any]]:
        """Emit a loop's body twice: for whole vectors, and with a mask for what is left."""
        whole = self.builder.and_(length, INT(-LANES))
        with self.loop(0, whole, LANES) as i:
            yield i, None
        with self.builder.if_then(self.compare(whole, "<", length)):
            yield whole, self.first_lanes(self.builder.sub(length, whole))

    def call(
        self, name: str, body: Callable[..., Any], args: Sequence[Any], returns: Any = None
    ) -> Any:
        """Call a function of that name, whose ``body`` takes an `Emitter` and the arguments.

        The loops here are short. Left to itself, LLVM would unroll them, and on entry to their
        caller prepare for each of them, which costs more than a small product does.
        """
        args, module = [_int(arg) for arg in args], self.builder.module
        function = module.globals.get(name)
        if function is None:
            value_type = ir.FunctionType(returns or ir.VoidType(), [arg.type for arg in args])
            function = ir.Function(module, value_type, name)
            function.linkage = "internal"
            function.attributes.add("noinline")
            function.attributes.add("optsize")
            builder = ir.IRBuilder(function.append_basic_block())
            result = body(Emitter(builder), *function.args)
            builder.ret(result) if returns else builder.ret_void()
        return self.builder.call(function, args)

    def variable(self) -> Any:
        """Emit a vector that starts as zero, and that LLVM will keep in a register."""
        return cgutils.alloca_once_value(self.builder, VECTOR(None))

    def splat(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        first = self.builder.insert_element(empty, value, _INT32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))

    def reversed(self, vector: Any) -> Any:
        return self.pick(vector, vector, range(LANES)[::-1])

    def transposed(self, rows: Sequence[Any]) -> list[Any]:
        """Emit the transpose of four vectors of four."""
        a, b, c, d = rows
        low, high = (0, 4, 2, 6), (1, 5, 3, 7)
        pairs = [(self.pick(a, b, lanes), self.pick(c, d, lanes)) for lanes in (low, high)]
        return [self.pick(*pair, half) for half in ((0, 1, 4, 5), (2, 3, 6, 7)) for pair in pairs]

    def first_lanes(self, count: Any) -> Any:
        """Emit the mask of the lanes below ``count``."""
        lanes = ir.VectorType(INT, LANES)(list(range(LANES)))
        return self.builder.icmp_signed("<", lanes, self.splat(count))

    def pointer(self, address: Any, value_type: Any = REAL) -> Any:
        return pointer_at(self.builder, address, value_type.as_pointer())

    def load(self, address: Any, mask: Any = None) -> Any:
        """Emit a load of a vector. Lanes outside the mask are zero, and are not read."""
        pointer = self.pointer(address, VECTOR)
        if mask is None:
            return self.builder.load(pointer, align=WORD)
        return self._call("masked.load.{}.p0", VECTOR, pointer, _INT32(WORD), mask, VECTOR(None))

    def store(self, value: Any, address: Any, mask: Any = None) -> None:
        pointer = self.pointer(address, VECTOR)
        if mask is None:
            self.builder.store(value, pointer, align=WORD)
        else:
            self._call("masked.store.{}.p0", ir.VoidType(), value, pointer, _INT32(WORD), mask)

    def prefetch(self, address: Any) -> None:
        """Ask for a cache line. Any address is safe."""
        hints = _INT32(0), _INT32(2), _INT32(1)  # to read, into L2, as data
        self._call("prefetch.p0", ir.VoidType(), self.pointer(address), *hints)

    def add_product(self, variable: Any, left: Any, right: Any) -> None:
        self.builder.store(self.fma(left, right, self.builder.load(variable)), variable)

    def sqrt(self, vector: Any) -> Any:
        return self._call("sqrt.{}", VECTOR, vector)

    def fma(self, left: Any, right: Any, addend: Any) -> Any:
        return self._call("fmuladd.{}", VECTOR, left, right, addend)

    def totals(self, variables: Sequence[Any]) -> Any:
        """Emit the sum of each variable's lanes, as one vector. There are 1, 2 or 4 variables."""
        parts = [self.builder.load(variable) for variable in variables]
        while len(parts) > 1 or parts[0].type.count > len(variables):
            pairs = (
                list(zip(parts[::2], parts[1::2], strict=True)) if len(parts) > 1 else [parts * 2]
            )
            lanes = parts[0].type.count * min(len(parts), 2)
            parts = [
                self.builder.fadd(*(self.pick(a, b, range(i, lanes, 2)) for i in (0, 1)))
                for a, b in pairs
            ]
        return parts[0]

    def pick(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        """Emit a vector of some lanes of two others, whose lanes are counted in turn."""
        order = ir.VectorType(_INT32, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(first, second, order)

    def _call(self, name: str, returns: Any, *args: Any) -> Any:
        value_type = ir.FunctionType(returns, [arg.type for arg in args])
        name = "llvm." + name.format(f"v{LANES}f64")
        function = cgutils.get_or_insert_function(self.builder.module, value_type, name)
        return self.builder.call(function, args)


def _int(value: Any) -> Any:
    return INT(value) if isinstance(value, int) else value


def routine(body: Callable[..., Any], count: int, returns: bool = False) -> Callable[..., Any]:
    """Make ``body``, as for `Emitter.call`, callable from jitted loops on ``count`` numbers.

    They are addresses, strides and lengths, or floats. It may return a float.
    """

    def typed(context: Any, *given: Any) -> Any:
        wanted = [
            types.int64 if isinstance(value_type, types.Integer | types.Boolean) else types.float64
            for value_type in given
        ]

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, args[0]), given, wanted, strict=True)
            cast = [context.cast(builder, *each) for each in values]
            result = Emitter(builder).call(body.__name__, body, cast, REAL if returns else None)
            return result if returns else None

        result = types.float64 if returns else types.void
        return (
            (result(types.StarArgTuple.from_types(given)), generate)
            if len(given) == count
            else None
        )

    return intrinsic(typed)
