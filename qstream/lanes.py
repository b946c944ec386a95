"""Vector code, written as Python and emitted as LLVM IR inside Numba kernels.

Numba widens small integers to 64 bits and leaves vectors to LLVM's guesswork. A function marked `@emitted` instead runs
once, at compile time, on `Lanes` and `Memory` objects that record each operation: Python loops unroll, `loop` stays a
loop. The IR names no instruction set, so LLVM fits it to any processor, and the results are the same on all of them.
That holds for floats too, as each operation rounds once, by IEEE 754: none is fused, reordered or left to a library.
"""

import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partialmethod
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

_builder: ContextVar[ir.IRBuilder] = ContextVar("builder")
_FLOAT = ir.FloatType()


def _constant(kind: ir.Type, values: Any) -> ir.Constant:
    dtype = np.float32 if getattr(kind, "element", kind) == _FLOAT else np.int64
    return ir.Constant(kind, np.broadcast_to(values, getattr(kind, "count", ())).astype(dtype).tolist())


def _call(name: str, result: ir.Type, *arguments: ir.Value) -> "Lanes":
    builder = _builder.get()
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return _lanes(builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments))


class Lanes:
    """A signed integer or a vector of them. Arithmetic wraps; the right operand takes the left one's type.

    Args:
        value: The LLVM value that it stands for.
    """

    def __init__(self, value: ir.Value) -> None:
        self.value, self.type = value, value.type
        self.count = getattr(self.type, "count", 0)
        self.element = self.type.element if self.count else self.type
        self._suffix = (f"v{self.count}" if self.count else "") + self.element.intrinsic_name

    def _like(self, other: Any) -> ir.Value:
        if not isinstance(other, Lanes):
            return _constant(self.type, other)
        if self.element != _FLOAT:
            other = other.cast(self.element.width)
        return (other.spread(self.count) if self.count and not other.count else other).value

    def _apply(self, operation: str, other: Any) -> "Lanes":
        return type(self)(getattr(_builder.get(), operation)(self.value, self._like(other)))

    def _pick(self, name: str, other: Any) -> "Lanes":
        return _call(f"llvm.{name}.{self._suffix}", self.type, self.value, self._like(other))

    def _reduce(self, name: str) -> "Lanes":
        return _call(f"llvm.vector.reduce.{name}.{self._suffix}", self.element, self.value)

    __add__ = partialmethod(_apply, "add")
    __sub__ = partialmethod(_apply, "sub")
    __mul__ = partialmethod(_apply, "mul")
    __floordiv__ = partialmethod(_apply, "udiv")
    __mod__ = partialmethod(_apply, "urem")
    __and__ = partialmethod(_apply, "and_")
    __or__ = partialmethod(_apply, "or_")
    __xor__ = partialmethod(_apply, "xor")
    __lshift__ = partialmethod(_apply, "shl")
    __rshift__ = partialmethod(_apply, "ashr")
    maximum = partialmethod(_pick, "smax")
    minimum = partialmethod(_pick, "smin")
    unsigned_maximum = partialmethod(_pick, "umax")
    max = partialmethod(_reduce, "smax")
    sum = partialmethod(_reduce, "add")

    def __neg__(self) -> "Lanes":
        return self * -1

    def __abs__(self) -> "Lanes":
        return _call(f"llvm.abs.{self._suffix}", self.type, self.value, cgutils.false_bit)

    def __getitem__(self, lanes: Any) -> "Lanes":
        """One lane, or a shuffle by a slice or an index array."""
        picked = np.arange(self.count)[lanes]
        if picked.ndim == 0:
            return type(self)(_builder.get().extract_element(self.value, cgutils.int32_t(int(picked))))
        return self.joined(self, picked)

    def joined(self, other: "Lanes", lanes: Any = None) -> "Lanes":
        """Both vectors end to end, or the chosen lanes of that."""
        lanes = np.arange(2 * self.count) if lanes is None else lanes
        mask = _constant(ir.VectorType(cgutils.int32_t, len(lanes)), lanes)
        return type(self)(_builder.get().shuffle_vector(self.value, other.value, mask))

    def spread(self, count: int) -> "Lanes":
        single = _constant(ir.VectorType(self.type, 1), 0)
        return type(self)(_builder.get().insert_element(single, self.value, cgutils.int32_t(0)))[np.zeros(count, int)]

    def cast(self, bits: int, signed: bool = True) -> "Lanes":
        """The same numbers in lanes of `bits` bits: cut off, or extended as `signed` or unsigned ones."""
        builder, element = _builder.get(), ir.IntType(bits)
        convert = builder.trunc if bits < self.element.width else builder.sext if signed else builder.zext
        return Lanes(convert(self.value, ir.VectorType(element, self.count) if self.count else element))

    def view(self, bits: int) -> "Lanes":
        """The same bytes as integer lanes of `bits` bits."""
        kind = ir.VectorType(ir.IntType(bits), max(self.count, 1) * getattr(self.element, "width", 32) // bits)
        return Lanes(_builder.get().bitcast(self.value, kind))

    def below(self, other: Any) -> "Lanes":
        """All bits set where this is less than `other`, else zero."""
        return Lanes(_builder.get().icmp_signed("<", self.value, self._like(other))).cast(self.element.width)

    def count_ones(self) -> "Lanes":
        return _call(f"llvm.ctpop.{self._suffix}", self.type, self.value)

    def as_floats(self) -> "Floats":
        """The same bytes as float32 lanes."""
        return Floats(_builder.get().bitcast(self.value, ir.VectorType(_FLOAT, self.count)))

    def floats(self) -> "Floats":
        return Floats(_builder.get().sitofp(self.value, ir.VectorType(_FLOAT, self.count) if self.count else _FLOAT))


class Floats(Lanes):
    """A float32 or a vector of them."""

    @classmethod
    def full(cls, count: int, number: float) -> "Floats":
        """`count` lanes that all hold `number`."""
        return cls(_constant(ir.VectorType(_FLOAT, count), number))

    def __rsub__(self, number: float) -> "Floats":
        return Floats(self._like(number)) - self

    def __rtruediv__(self, number: float) -> "Floats":
        return Floats(self._like(number)) / self

    def above(self, other: Any) -> Lanes:
        """All 32 bits set where this is more than `other`, else zero."""
        return Lanes(_builder.get().fcmp_ordered(">", self.value, self._like(other))).cast(32)

    def where(self, mask: Lanes, otherwise: Any) -> "Floats":
        """This vector's values in the lanes where `mask` is not zero, and `otherwise` in the others."""
        chosen = _builder.get().icmp_signed("!=", mask.value, mask._like(0))
        return Floats(_builder.get().select(chosen, self.value, self._like(otherwise)))

    def _choose(self, comparison: str, other: Any) -> "Floats":
        builder, other = _builder.get(), self._like(other)
        return Floats(builder.select(builder.fcmp_ordered(comparison, self.value, other), self.value, other))

    __add__ = partialmethod(Lanes._apply, "fadd")
    __sub__ = partialmethod(Lanes._apply, "fsub")
    __mul__ = partialmethod(Lanes._apply, "fmul")
    __truediv__ = partialmethod(Lanes._apply, "fdiv")
    maximum = partialmethod(_choose, ">")
    minimum = partialmethod(_choose, "<")

    def __neg__(self) -> "Floats":
        return Floats(_builder.get().fneg(self.value))

    def __abs__(self) -> Any:
        return _call(f"llvm.fabs.{self._suffix}", self.type, self.value)

    def sqrt(self) -> Any:
        return _call(f"llvm.sqrt.{self._suffix}", self.type, self.value)

    def rounded(self) -> Lanes:
        """The nearest 16-bit integers. Adding 1.5·2^23 leaves them in the low bits."""
        return (self + 3 * 2**22).view(32).cast(16)


def _lanes(value: ir.Value) -> Any:
    return (Floats if getattr(value.type, "element", value.type) == _FLOAT else Lanes)(value)


def constant(values: Any, bits: int) -> Lanes:
    """`values`, a number or a flat sequence that is known when compiling, as integers of `bits` bits."""
    element = ir.IntType(bits)
    return Lanes(_constant(ir.VectorType(element, len(values)) if np.ndim(values) else element, values))


class Memory:
    """The elements of a contiguous array. Nothing checks bounds, and offsets count elements.

    Args:
        pointer: The LLVM pointer to the first one.
        element: Their LLVM type.
    """

    def __init__(self, pointer: ir.Value, element: ir.Type) -> None:
        self.pointer, self.element = pointer, element

    def __add__(self, offset: Lanes | int) -> "Memory":
        index = constant(0, 64)._like(offset)
        return Memory(_builder.get().gep(self.pointer, [index], source_etype=self.element), self.element)

    def view(self, bits: int) -> "Memory":
        """The same bytes as integers of `bits` bits."""
        element = ir.IntType(bits)
        return Memory(_builder.get().bitcast(self.pointer, element.as_pointer()), element)

    def load(self, offset: Lanes | int, count: int = 0) -> Any:
        """A vector of `count` elements from `offset` on, or a single element if `count` is 0."""
        kind = ir.VectorType(self.element, count) if count else self.element
        builder = _builder.get()
        return _lanes(builder.load(builder.bitcast((self + offset).pointer, kind.as_pointer()), align=1))

    def store(self, offset: Lanes | int, lanes: Lanes) -> None:
        """Write `lanes` from `offset` on. Integers are cast to the elements' width."""
        builder, lanes = _builder.get(), lanes if self.element == _FLOAT else lanes.cast(self.element.width)
        builder.store(lanes.value, builder.bitcast((self + offset).pointer, lanes.type.as_pointer()), align=1)

    def gather(self, offsets: Lanes) -> Lanes:
        """A vector of the elements at `offsets`."""
        builder, kind = _builder.get(), ir.VectorType(self.element, offsets.count)
        pointers = builder.gep(self.pointer, [offsets.value], source_etype=self.element)
        pointers.type = ir.VectorType(self.pointer.type, offsets.count)  # llvmlite knows only scalar offsets
        everywhere = constant(np.ones(offsets.count), 1).value
        name = f"llvm.masked.gather.v{offsets.count}{self.element}.v{offsets.count}p0"
        return _call(name, kind, pointers, cgutils.int32_t(1), everywhere, _constant(kind, 0))


def register_bytes() -> int:
    """The bytes in a vector register. Code that would run out of registers can work in pieces of this size."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return 64 if "+avx512bw" in features else 32


def variable(initial: Lanes) -> Memory:
    """A variable that starts at `initial` and keeps its value across a `loop`. LLVM keeps it in registers."""
    builder = _builder.get()
    pointer = builder.bitcast(cgutils.alloca_once(builder, initial.type), initial.element.as_pointer())
    memory = Memory(pointer, initial.element)
    memory.store(0, initial)
    return memory


def loop(count: Lanes | int) -> Iterator[Lanes]:
    """`for i in loop(count)` emits its body once, as a loop at run time with i from 0 to `count` - 1."""
    with cgutils.for_range(_builder.get(), constant(0, 64)._like(count)) as running:
        yield Lanes(running.index)


def _wrap(context: Any, kind: Any, value: ir.Value) -> Any:
    builder = _builder.get()
    if isinstance(kind, types.Array):
        return Memory(context.make_array(kind)(context, builder, value).data, context.get_data_type(kind.dtype))
    if hasattr(kind, "fields"):
        parts = zip(kind.fields, kind, cgutils.unpack_tuple(builder, value))
        return SimpleNamespace(**{name: _wrap(context, *part) for name, *part in parts})
    if isinstance(kind, types.BaseTuple):
        return len(kind)
    return Floats(value) if kind == types.float32 else Lanes(value).cast(64, kind.signed)


def emitted(function: Callable[..., Lanes | None]) -> Any:
    """Make `function` callable from kernels, where it returns an int64.

    Arrays reach it as `Memory`, integers as `Lanes`, float32 as `Floats`, named tuples field by field, and a plain
    tuple as its length, which is how a size becomes a compile-time constant.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        token = _builder.set(builder)
        try:
            result = function(*(_wrap(context, kind, value) for kind, value in zip(signature.args, values)))
            return constant(0, 64)._like(0 if result is None else result)
        finally:
            _builder.reset(token)

    def typer(_: Any, *kinds: types.Type) -> Any:
        return types.int64(*kinds), generate

    names = ["typing_context", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    typer.__name__, typer.__doc__ = function.__name__, function.__doc__
    return intrinsic(typer)
