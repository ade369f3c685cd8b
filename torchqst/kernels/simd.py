"""Blocks of numbers as a Numba type, and how kernels on them are compiled and given memory.

Numba's automatic vectoriser gives up on the short, nested loops of a tensor chain. Here one `Lanes`
value holds a number for each of WIDTH shots, and LLVM maps it onto whatever registers the CPU has.
Lanes take the precision of the array that they are loaded from, so each kernel serves both precisions.
"""

import contextlib
import ctypes
import logging
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, config, event, types
from numba.core.types.containers import UniTuple
from numba.core.types.misc import CPointer
from numba.extending import intrinsic, models, overload, register_model

# The features that Numba compiles for, and keys its cache on.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Sums over shots are kept in one register's worth of lanes until the end of a chunk.
PARTIAL = 16 if "+avx512f" in _FEATURES else 8
# Four registers a value: fewer leave the multipliers waiting, and more spill.
WIDTH = 4 * PARTIAL

# Kernels that take one shot at a time put this many of its numbers along the lanes: a cache line's worth.
LINE = 16
_CACHE_LINE_BYTES = 64

_INT = ir.IntType(32)
_FLAGS = ("contract", "nsz")
# Without Numba's runtime there are no atomic reference counts inside the loops.
_OPTIONS = {"error_model": "numpy", "fastmath": set(_FLAGS), "_nrt": False}


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = WIDTH) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(name=f"torchqst.Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front: Any) -> None:
        super().__init__(manager, front, _vector(front, front.count))


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache the code wherever a folder can be written."""
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **options)(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("torchqst."):
            self.said = True
            logging.getLogger("torchqst").warning(
                "torchqst: compiling the kernels that this job needs. It takes some seconds, and only once."
            )

    def on_end(self, ended: Any) -> None:
        pass


def announcing() -> contextlib.AbstractContextManager[Any]:
    """Log a line if a kernel has to be compiled, since that is a long wait."""
    return event.install_listener("numba:compile", _Announcer())


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that allocates nothing: its caller hands it every array."""
    return compiled(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, compiled into each caller and cached with it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def groups(count: Any, size: int) -> Any:
    """How many groups of `size` it takes to hold `count` things, for a number or an array of them."""
    return (count + size - 1) // size


def aligned(real: Any, *shape: int) -> np.ndarray:
    """An uninitialised array of type `real` that starts on a cache line; a load across two costs double."""
    size = math.prod(shape)
    raw = np.empty(size + LINE, real)
    location = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))
    start = (-location % _CACHE_LINE_BYTES) // raw.itemsize
    return raw[start : start + size].reshape(shape)


class Room:
    """Hands out `aligned` arrays from one buffer, again and again. Fresh pages cost as much as their use."""

    def __init__(self, real: Any) -> None:
        self._buffer = aligned(real, 0)
        self._used = 0

    def empty(self, *shape: int) -> np.ndarray:
        start = self._used
        size = math.prod(shape)
        self._used += groups(size, LINE) * LINE
        if self._used > len(self._buffer):
            return aligned(self._buffer.dtype, *shape)
        return self._buffer[start : start + size].reshape(shape)

    def zeros(self, *shape: int) -> np.ndarray:
        out = self.empty(*shape)
        out.fill(0)
        return out

    def cleared(self) -> "Room":
        """Take back all arrays, and grow to what they needed."""
        if self._used > len(self._buffer):
            self._buffer = aligned(self._buffer.dtype, self._used)
        self._used = 0
        return self


def _vector(kind: Any, count: int = WIDTH) -> Any:
    """LLVM's vector of the numbers in lanes, or behind a pointer."""
    return ir.VectorType(ir.FloatType() if kind.dtype.bitwidth == 32 else ir.DoubleType(), count)


def _among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)


def _as_lanes(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[Any]:
    """The arguments as lanes of the result's type, with each scalar in every lane."""
    wanted = signature.return_type
    zeros = ir.Constant(ir.VectorType(_INT, wanted.count), None)
    vector = _vector(wanted, wanted.count)
    for value, kind in zip(args, signature.args, strict=True):
        if kind != wanted and not isinstance(kind, CPointer):
            scalar = context.cast(builder, value, kind, wanted.dtype)
            one = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, _INT(0))
            value = builder.shuffle_vector(one, one, zeros)
        yield value


def _lane_range(builder: Any, value: Any, start: int, count: int) -> Any:
    """`count` lanes of a value, from `start` on."""
    numbers = ir.Constant(ir.VectorType(_INT, count), list(range(start, start + count)))
    return builder.shuffle_vector(value, value, numbers)


def _slot(builder: Any, pointer: Any, index: Any, vector: Any) -> Any:
    offset = builder.mul(index, ir.Constant(index.type, vector.count))
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return (CPointer(array.dtype)(array), build) if array.layout == "C" else None


@intrinsic
def shifted(typing: Any, pointer: Any, floats: Any) -> Any:
    """The pointer moved on by a number of floats."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.intp), build


@intrinsic
def load(typing: Any, pointer: Any, row: Any) -> Any:
    """Row `row` of a (rows, WIDTH) array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_slot(builder, args[0], args[1], _vector(pointer)), align=4, typ=_vector(pointer))

    return _Lanes(pointer.dtype)(pointer, types.intp), build


@intrinsic
def store(typing: Any, pointer: Any, row: Any, value: Any) -> Any:
    """Write row `row` of a (rows, WIDTH) array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _slot(builder, args[0], args[1], _vector(pointer)), align=4)

    return types.void(pointer, types.intp, _Lanes(pointer.dtype)), build


@intrinsic
def load_line(typing: Any, pointer: Any, start: Any) -> Any:
    """LINE numbers from position `start` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _vector(pointer, LINE)
        place = builder.bitcast(builder.gep(args[0], [args[1]]), vector.as_pointer())
        return builder.load(place, align=4, typ=vector)

    return _Lanes(pointer.dtype, LINE)(pointer, types.intp), build


@intrinsic
def store_line(typing: Any, pointer: Any, start: Any, value: Any) -> Any:
    """Write LINE numbers from position `start` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.bitcast(builder.gep(args[0], [args[1]]), _vector(pointer, LINE).as_pointer())
        builder.store(args[2], place, align=4)

    return types.void(pointer, types.intp, _Lanes(pointer.dtype, LINE)), build


@intrinsic
def summed(typing: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        count = x.count
        while count > 1:
            count //= 2
            value = builder.fadd(
                _lane_range(builder, value, 0, count), _lane_range(builder, value, count, count)
            )
        return builder.extract_element(value, _INT(0))

    return x.dtype(x), build


@intrinsic
def load_bytes(typing: Any, like: Any, array: Any, row: Any) -> Any:
    """Row `row` of a contiguous uint8 array seen as (rows, WIDTH), in the precision of a pointer."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        narrow = ir.VectorType(ir.IntType(8), WIDTH)
        data = context.make_array(array)(context, builder, args[1]).data
        slot = _slot(builder, data, args[2], narrow)
        return builder.uitofp(builder.load(slot, align=1, typ=narrow), _vector(like))

    return (_Lanes(like.dtype)(like, array, types.intp), build) if array.layout == "C" else None


@intrinsic
def lanes(typing: Any, like: Any, scalar: Any) -> Any:
    """The same number in every lane, in the precision of a pointer."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, filled = _as_lanes(context, builder, signature, args)
        return filled

    return _Lanes(like.dtype)(like, scalar), build


@intrinsic
def add_products(typing: Any, pointer: Any, row: Any, x: Any, y: Any) -> Any:
    """Add x·y, folded to PARTIAL lanes, onto row `row` of a (rows, PARTIAL) array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        narrow = _vector(pointer, PARTIAL)
        slot = _slot(builder, args[0], args[1], narrow)
        total = builder.load(slot, align=4, typ=narrow)
        for start in range(0, WIDTH, PARTIAL):
            a = _lane_range(builder, args[2], start, PARTIAL)
            b = _lane_range(builder, args[3], start, PARTIAL)
            total = builder.fadd(total, builder.fmul(a, b, flags=_FLAGS), flags=_FLAGS)
        builder.store(total, slot, align=4)

    return types.void(pointer, types.intp, x, y), build


@intrinsic
def add_complex_products(typing: Any, pointer: Any, row: Any, u: Any, w: Any, y: Any) -> Any:
    """Add (u + i·w) times the complex value in the first two rows of `y` onto rows `row` and `row` + 1.

    Four short sums, one register at a time, keep the multipliers busy where two long ones would not.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, first_row, real, imaginary, source = args
        index = first_row.type
        narrow = _vector(pointer, PARTIAL)
        registers = WIDTH // PARTIAL
        slots = [_slot(builder, target, builder.add(first_row, index(k)), narrow) for k in range(2)]
        # sums[j, k] collects part j of the first factor times part k of the second, with 0 for real.
        sums = {(0, k): builder.load(slot, align=4, typ=narrow) for k, slot in enumerate(slots)}
        for register in range(registers):
            for k in range(2):
                place = _slot(builder, source, index(k * registers + register), narrow)
                second = builder.load(place, align=4, typ=narrow)
                for j, value in enumerate((real, imaginary)):
                    first = _lane_range(builder, value, register * PARTIAL, PARTIAL)
                    term = builder.fmul(first, second, flags=_FLAGS)
                    sums[j, k] = builder.fadd(sums[j, k], term, flags=_FLAGS) if (j, k) in sums else term
        builder.store(builder.fsub(sums[0, 0], sums[1, 1]), slots[0], align=4)
        builder.store(builder.fadd(sums[0, 1], sums[1, 0]), slots[1], align=4)

    return types.void(pointer, types.intp, u, w, y), build


@intrinsic
def root(typing: Any, x: Any) -> Any:
    """The square root of each lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(_vector(x), [_vector(x)])
        name = f"llvm.sqrt.v{WIDTH}f{x.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return x(x), build


@intrinsic
def choose(typing: Any, x: Any, y: Any, below: Any, otherwise: Any) -> Any:
    """`below` in the lanes where x < y, and `otherwise` in the rest."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = _as_lanes(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return _among(x, y)(x, y, below, otherwise), build


@intrinsic
def binary_scale(typing: Any, square: Any) -> Any:
    """(2**-e, e) with 2**e near the root of `square`: a rescaling that adds no rounding error."""
    pair = UniTuple(square, 2)
    integers = ir.VectorType(ir.IntType(square.dtype.bitwidth), WIDTH)
    layout = np.finfo(square.dtype.name)
    bias = layout.maxexp - 1

    def constant(number: int) -> Any:
        return ir.Constant(integers, [number] * WIDTH)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], integers)
        # Shifting out one bit more than the mantissa halves the biased exponent.
        power = builder.sub(builder.lshr(bits, constant(layout.nmant + 1)), constant(bias // 2))
        scale_bits = builder.shl(builder.sub(constant(bias), power), constant(layout.nmant))
        scale = builder.bitcast(scale_bits, _vector(square))
        return context.make_tuple(builder, pair, [scale, builder.sitofp(power, _vector(square))])

    return pair(square), build


def _define(instruction: str, *symbols: Any) -> None:
    """Make these operators apply an LLVM instruction to lanes, or to lanes and a scalar."""

    @intrinsic
    def apply(typing: Any, x: Any, y: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = _as_lanes(context, builder, signature, args)
            return getattr(builder, instruction)(a, b, flags=_FLAGS)

        return _among(x, y)(x, y), build

    def implementation(x, y):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda x, y: apply(x, y)) if _among(x, y) else None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(implementation)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
