"""A SIMD value for compiled kernels: WIDTH doubles on which arithmetic acts lane by lane.

Small factorisations vectorise badly along their short, shrinking rows, but perfectly across
problems. With one domain in each lane, a kernel reads like scalar code. Lanes never mix, and
multiplications fuse with additions only where `fma` says so, so no result depends on its lane,
on its companions or on the width.
"""

import operator
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from hpc_e4dvar.compiled import kernel

# numba keys its cache by the same tuple, so cached code always has the width of this process.
WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)
_instruction: Any = intrinsic  # callers do not pass the first argument, which checkers expect
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def stamped(function: Callable) -> Callable:
    """Name a kernel after all of this package's sources, so that any edit renews its cache.

    numba watches only a kernel's own file, though the cached code includes what it calls.
    """
    function.__qualname__ += f"_{_SOURCES:08x}"
    return function


def inner(function: Callable) -> Any:
    """A kernel for other kernels only. It has no entry from Python, and so compiles sooner."""
    return kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)(stamped(function))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="hpc_e4dvar.lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    blank = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(blank, value, _INT(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def _llvm(name: str) -> Callable:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [value.type for value in values])
        full_name = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return emit


def _elementwise(emit: Callable) -> Any:
    """A function of lanes, any of whose arguments may be a float that stands for every lane."""

    def typed(context: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            return emit(builder, *(_broadcast(builder, value) for value in values))

        return _LANES(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(typed)


def _define_operator(operation: Callable, emit: Callable) -> None:
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(operation)(lambda context: lambda a, b: _LANES if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(operation, *pair)(
            lambda context, builder, signature, values: emit(
                builder, *(_broadcast(builder, value) for value in values)
            )
        )


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)

splat = _elementwise(lambda builder, value: value)
sqrt = _elementwise(_llvm("sqrt"))
absolute = _elementwise(_llvm("fabs"))
copysign = _elementwise(_llvm("copysign"))
# fma(a, b, c) is c + ab, and fms(a, b, c) is c − ab.
fma = _elementwise(_llvm("fmuladd"))
fms = _elementwise(lambda builder, a, b, c: _llvm("fmuladd")(builder, builder.fneg(a), b, c))
# if_less(a, b, x, y) is x where a < b, and y elsewhere, also where a or b is NaN.
if_less = _elementwise(
    lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y)
)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    doubles = builder.bitcast(data, ir.DoubleType().as_pointer())
    return builder.gep(doubles, [arguments[1]])


def _vector_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())


@_instruction
def read(context: Any, array: Any, offset: Any) -> Any:
    """The WIDTH doubles that start `offset` doubles into a contiguous array. Unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), generate


@_instruction
def write(context: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `read`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _vector_address(context, builder, signature, arguments), 8)

    return types.void(array, types.intp, _LANES), generate


@_instruction
def peek(context: Any, array: Any, offset: Any) -> Any:
    """The double at `offset`. In an array of lanes, lane l of item i is at i·WIDTH + l."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return types.float64(array, types.intp), generate


@_instruction
def poke(context: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `peek`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments))

    return types.void(array, types.intp, types.float64), generate


@_instruction
def _aligned_view(context: Any, buffer: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(buffer)(context, builder, arguments[0])
        view = context.make_array(signature.return_type)(context, builder)
        size = context.get_constant(types.intp, 8 * WIDTH)
        last = builder.add(builder.ptrtoint(source.data, size.type), size.type(8 * WIDTH - 1))
        populate_array(
            view,
            data=builder.inttoptr(builder.and_(last, builder.neg(size)), view.data.type),
            shape=arguments[1:],
            strides=[builder.mul(arguments[2], size), size],
            itemsize=size,
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, buffer, arguments[0])
        return view._getvalue()

    return types.Array(_LANES, 2, "C")(buffer, types.intp, types.intp), generate


@kernel("float64[::1](intp)")
def floats(count: int) -> np.ndarray:
    """Unset doubles, with room for `read` and `write` to start at any of the `count`."""
    return np.empty(count + WIDTH)


@inner
def zeros(rows: int, columns: int) -> np.ndarray:
    """A (rows, columns) array of lanes."""
    buffer = floats(rows * columns * WIDTH)
    for item in range(len(buffer)):
        buffer[item] = 0.0
    return _aligned_view(buffer, rows, columns)
