"""What numba does not turn into the right processor instructions by itself.

Each operation is defined in plain Python, which is what runs when numba is off or checks bounds. Otherwise
the same integers come from portable LLVM code.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.layout import LEAST_WINDOWS, STARTS, WINDOW
from ecgarchive.jit import kernel

_PLAIN = numba.config.DISABLE_JIT or numba.config.BOUNDSCHECK  # type: ignore[attr-defined]

entry = kernel(_nrt=False, no_cfunc_wrapper=True)
"""Compiles a kernel that allocates nothing, and so needs no reference counts."""
inner = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=False)
"""The same for one that only other kernels call. Python must never call it while numba is on."""
inlined = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True)
"""An inner kernel that becomes part of its callers."""
estimator = kernel(_nrt=False, no_cfunc_wrapper=True, fastmath=True)
"""An entry kernel of the encoder, whose floating point only steers choices."""
signed: Any = np.int64
"""Widens a value, or keeps numba from compiling a kernel once more for a constant argument."""
unsigned: Any = np.uint64
"""Marks an index as not negative, which spares the compiled code a test at each use."""


def _plain_bit_length(value: int) -> int:
    """Of a value above 0."""
    length = 1
    while value >> length:
        length += 1
    return length


def _plain_window_sum(
    weights: NDArray[np.int16],
    first: int,
    history: NDArray[np.int16],
    place: int,
    plan: NDArray[np.int64],
    count: int,
) -> int:
    """The weights from `first` on times `count` of the plan's windows around `place`, in 32 signed bits."""
    total = 1 << 31
    for window in range(count):
        for tap in range(WINDOW):
            weight = signed(weights[first + window * WINDOW + tap])
            total += weight * signed(history[place + plan[STARTS + window] + tap])
    return (total & 0xFFFFFFFF) - (1 << 31)


def _plain_hint() -> None:
    """Hints change no result."""


def _bit_length(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(ir.IntType(64)(64), builder.ctlz(arguments[0], ir.IntType(1)(1)))

    return types.int64(types.int64), generate


def _window_sum(
    typing: Any, weights: Any, first: Any, history: Any, place: Any, plan: Any, count: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights, history, plan = (
            context.make_array(signature.args[index])(context, builder, arguments[index]).data
            for index in (0, 2, 4)
        )
        weights, history = builder.gep(weights, [arguments[1]]), builder.gep(history, [arguments[3]])
        word, long = ir.IntType(32), ir.IntType(64)
        pairs = ir.VectorType(word, WINDOW // 2)

        def load(array: Any, index: Any) -> Any:
            vector = ir.VectorType(ir.IntType(16), WINDOW)
            pointer = builder.bitcast(builder.gep(array, [index]), vector.as_pointer())
            return builder.sext(builder.load(pointer, align=2), ir.VectorType(word, WINDOW))

        def add(window: Any) -> None:
            start = builder.load(builder.gep(plan, [builder.add(window, long(STARTS))]))
            products = builder.mul(load(weights, builder.mul(window, long(WINDOW))), load(history, start))
            # Adding neighbours is the shape that LLVM knows as one multiply-add of 16-bit pairs.
            sides = (pairs(list(range(side, WINDOW, 2))) for side in (0, 1))
            summed = builder.add(*(builder.shuffle_vector(products, products, side) for side in sides))
            builder.store(builder.add(builder.load(total), summed), total)

        total = cgutils.alloca_once_value(builder, pairs(None))
        # The first window holds the latest values, which are the last to be ready.
        for window in reversed(range(LEAST_WINDOWS)):
            add(long(window))
        with cgutils.for_range(builder, arguments[5], start=long(LEAST_WINDOWS)) as loop:
            add(loop.index)
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(word, [pairs]), f"llvm.vector.reduce.add.v{WINDOW // 2}i32"
        )
        return builder.sext(builder.call(reduce, [builder.load(total)]), long)

    return types.int64(weights, types.int64, history, types.int64, plan, types.int64), generate


def _hint(*attributes: str) -> Any:
    """An operation that gives the calling kernel these LLVM attributes."""

    def hint(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            for attribute in attributes:
                builder.function.attributes.add(attribute)
            return context.get_dummy_value()

        return types.none(), generate

    return inner(_plain_hint) if _PLAIN else intrinsic(hint)


bit_length: Any = inner(_plain_bit_length) if _PLAIN else intrinsic(_bit_length)
window_sum: Any = inner(_plain_window_sum) if _PLAIN else intrinsic(_window_sum)
keep_small = _hint("noinline", "optsize")
"""The calling kernel is neither unrolled nor inlined, which shortens compiling a great deal."""
keep_apart = _hint("noinline")
"""The calling kernel has the registers to itself."""
seldom_run = _hint("noinline", "optsize", "cold")
"""Loops that call the calling kernel need not keep registers free for it."""
