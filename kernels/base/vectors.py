"""Explicit vector instructions, written as Python arithmetic inside a Numba intrinsic.

LLVM splits these vectors to fit the machine, so the same code runs on AVX-512, AVX2, SSE and NEON.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numba
from llvmlite import binding, ir

LANES = 8
F32, F64 = ir.FloatType(), ir.DoubleType()
I16, I32, I64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)


class Pointer(NamedTuple):
    """An address, with the type of what is there. An opaque pointer of LLVM's does not hold that itself."""

    address: Any
    element: Any

    def at(self, builder: Any, offset: Any, kind: Any) -> Any:
        """The address of an element, for reading or writing a value of that `kind`."""
        if getattr(self.address.type, "is_opaque", False):
            return builder.gep(self.address, [offset], source_etype=self.element)
        return builder.bitcast(builder.gep(self.address, [offset]), kind.as_pointer())

    def load(self, builder: Any, offset: Any, kind: Any = None, align: int | None = None) -> Any:
        """One element, or a value of another `kind` that starts there."""
        kind = self.element if kind is None else kind
        place = self.at(builder, offset, kind)
        typed = {"typ": kind} if getattr(place.type, "is_opaque", False) else {}
        return builder.load(place, align=align, **typed)

    def store(self, builder: Any, offset: Any, value: Any, align: int | None = None) -> None:
        builder.store(value, self.at(builder, offset, value.type), align=align)


class OpenArray(NamedTuple):
    data: Pointer
    shape: Any
    nitems: Any


class Vector:
    """An LLVM vector value. Its operators emit instructions; integers count as unsigned."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.element = value.type.element
        self.lanes = value.type.count

    @classmethod
    def constant(cls, builder: Any, element: Any, values: Sequence[float]) -> Vector:
        return cls(builder, ir.Constant(ir.VectorType(element, len(values)), list(values)))

    @classmethod
    def splat(cls, builder: Any, scalar: Any, lanes: int = LANES) -> Vector:
        blank = ir.Constant(ir.VectorType(scalar.type, lanes), None)
        return cls(builder, builder.insert_element(blank, scalar, I32(0))).shuffle([0] * lanes)

    @classmethod
    def load(cls, builder: Any, pointer: Pointer, offset: Any, lanes: int = LANES) -> Vector:
        return cls(builder, pointer.load(builder, offset, ir.VectorType(pointer.element, lanes), align=1))

    def store(self, pointer: Pointer, offset: Any) -> None:
        pointer.store(self.builder, offset, self.value, align=1)

    def shuffle(self, picks: Sequence[int], then: Vector | None = None) -> Vector:
        """Pick lanes by number. Numbers past the last lane pick from `then`, or zero."""
        rest = ir.Constant(self.value.type, None) if then is None else then.value
        order = Vector.constant(self.builder, I32, picks).value
        return Vector(self.builder, self.builder.shuffle_vector(self.value, rest, order))

    def convert(self, instruction: str, element: Any) -> Vector:
        return Vector(self.builder, getattr(self.builder, instruction)(self.value, ir.VectorType(element, self.lanes)))

    def lane(self, index: int) -> Any:
        return self.builder.extract_element(self.value, I32(index))

    def split(self, element: Any) -> Vector:
        """Read the same bits as more lanes of narrower integers."""
        kind = ir.VectorType(element, self.lanes * self.element.width // element.width)
        return Vector(self.builder, self.builder.bitcast(self.value, kind))

    def reduce(self, operation: Callable[[Vector, Vector], Vector]) -> Any:
        if self.lanes == 1:
            return self.lane(0)
        half = self.lanes // 2
        return operation(self.shuffle(range(half)), self.shuffle(range(half, self.lanes))).reduce(operation)

    def where(self, condition: Vector, otherwise: Any) -> Vector:
        return Vector(self.builder, self.builder.select(condition.value, self.value, self._lift(otherwise)))

    def minimum(self, other: Any) -> Vector:
        return self.where(self < other, other)

    def maximum(self, other: Any) -> Vector:
        return self.where(self > other, other)

    def sqrt(self) -> Vector:
        """Of doubles."""
        kind = self.value.type
        root = self.builder.module.declare_intrinsic(f"llvm.sqrt.v{self.lanes}f64", fnty=ir.FunctionType(kind, [kind]))
        return Vector(self.builder, self.builder.call(root, [self.value]))

    def as_bits(self) -> Any:
        """Pack a comparison into a 64-bit integer, lane 0 lowest."""
        return self.builder.zext(self.builder.bitcast(self.value, ir.IntType(self.lanes)), I64)

    def _lift(self, other: Any) -> Any:
        if isinstance(other, Vector):
            return other.value
        if isinstance(other, ir.Value):
            return Vector.splat(self.builder, other, self.lanes).value
        number = int(other) if isinstance(self.element, ir.IntType) else float(other)
        return Vector.constant(self.builder, self.element, [number] * self.lanes).value

    def _apply(self, name: str, other: Any) -> Vector:
        if isinstance(self.element, ir.IntType):
            return Vector(self.builder, getattr(self.builder, name)(self.value, self._lift(other)))
        emit = getattr(self.builder, "f" + name)
        return Vector(self.builder, emit(self.value, self._lift(other), flags=("contract",)))

    def __add__(self, other: Any) -> Vector:
        return self._apply("add", other)

    def __sub__(self, other: Any) -> Vector:
        return self._apply("sub", other)

    def __mul__(self, other: Any) -> Vector:
        return self._apply("mul", other)

    def __truediv__(self, other: Any) -> Vector:
        return self._apply("div", other)

    def __and__(self, other: Any) -> Vector:
        return self._apply("and_", other)

    def __or__(self, other: Any) -> Vector:
        return self._apply("or_", other)

    def __xor__(self, other: Any) -> Vector:
        return self._apply("xor", other)

    def __rshift__(self, other: Any) -> Vector:
        return self._apply("lshr", other)

    def _compare(self, relation: str, other: Any) -> Vector:
        emit = self.builder.icmp_unsigned if isinstance(self.element, ir.IntType) else self.builder.fcmp_ordered
        return Vector(self.builder, emit(relation, self.value, self._lift(other)))

    def __lt__(self, other: Any) -> Vector:
        return self._compare("<", other)

    def __gt__(self, other: Any) -> Vector:
        return self._compare(">", other)


class Accumulator:
    """A vector that a loop updates. LLVM keeps it in a register."""

    def __init__(self, start: Vector) -> None:
        self.builder = start.builder
        with self.builder.goto_entry_block():
            self.slot = self.builder.alloca(start.value.type)
        self.set(start)

    def get(self) -> Vector:
        return Vector(self.builder, self.builder.load(self.slot))

    def set(self, vector: Vector) -> None:
        self.builder.store(vector.value, self.slot)

    def add(self, amount: Vector) -> None:
        self.set(self.get() + amount)


@contextlib.contextmanager
def loop(builder: Any, stop: Any, stride: int = 1) -> Iterator[Any]:
    """Emit ``for index in range(0, stop, stride)``."""
    before = builder.block
    test, body, after = (builder.append_basic_block(name) for name in ("loop.test", "loop.body", "loop.end"))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(I64)
    index.add_incoming(I64(0), before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, I64(stride)), builder.block)
    builder.branch(test)
    builder.position_at_end(after)


def unpack_tuple(builder: Any, value: Any, count: int) -> list[Any]:
    return [builder.extract_value(value, k) for k in range(count)]


def has_avx512() -> bool:
    """Whether the CPU that Numba compiles for has it."""
    features = numba.config.CPU_FEATURES
    if features is not None:
        return "+avx512f" in features
    try:
        return bool(numba.config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell.
        return False


def unpack_arrays(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> list[OpenArray]:
    """Open an intrinsic's array arguments."""
    opened = []
    for kind, value in zip(kinds, values, strict=True):
        array = context.make_array(kind)(context, builder, value)
        opened.append(OpenArray(Pointer(array.data, context.get_data_type(kind.dtype)), array.shape, array.nitems))
    return opened
