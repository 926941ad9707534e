"""Two operations that numba does not turn into the processor's instructions by itself.

Each is defined in plain Python, which is what runs when numba is off or checks bounds. Otherwise the same
integers come from portable LLVM code.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ecgarchive.jit import kernel

WINDOW = 16
"""Consecutive values of the history that are weighted in one step."""


def plain_bit_length(value: int) -> int:
    """Of a value above 0."""
    length = 1
    while value >> length:
        length += 1
    return length


def plain_window_sum(
    weights: NDArray[np.int16], first: int, history: NDArray[np.int16], starts: NDArray[np.int64], time: int
) -> int:
    """The weights from `first` on times the windows from `starts + time` on, wrapped to 32 signed bits.

    There is at least one window.
    """
    total = 1 << 31
    for window in range(starts.size):
        for tap in range(WINDOW):
            weight = np.int64(weights[first + window * WINDOW + tap])
            total += weight * np.int64(history[starts[window] + time + tap])
    return (total & 0xFFFFFFFF) - (1 << 31)


def _bit_length(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(ir.IntType(64)(64), builder.ctlz(arguments[0], ir.IntType(1)(1)))

    return types.int64(types.int64), generate


def _window_sum(typing: Any, weights: Any, first: Any, history: Any, starts: Any, time: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights, history, starts = (
            context.make_array(signature.args[place])(context, builder, arguments[place])
            for place in (0, 2, 3)
        )
        word, long = ir.IntType(32), ir.IntType(64)
        pairs = ir.VectorType(word, WINDOW // 2)

        def load(array: Any, place: Any) -> Any:
            vector = ir.VectorType(ir.IntType(16), WINDOW)
            pointer = builder.bitcast(builder.gep(array.data, [place]), vector.as_pointer())
            return builder.sext(builder.load(pointer, align=2), ir.VectorType(word, WINDOW))

        def weighted(window: Any) -> Any:
            start = builder.add(builder.load(builder.gep(starts.data, [window])), arguments[4])
            weight = builder.add(arguments[1], builder.mul(window, long(WINDOW)))
            products = builder.mul(load(weights, weight), load(history, start))
            # Adding neighbours is the shape that LLVM knows as one multiply-add of 16-bit pairs.
            even, odd = (pairs(list(range(side, WINDOW, 2))) for side in (0, 1))
            return builder.add(*(builder.shuffle_vector(products, products, side) for side in (even, odd)))

        total = cgutils.alloca_once_value(builder, weighted(long(0)))
        with cgutils.for_range(builder, starts.nitems, start=long(1)) as loop:
            builder.store(builder.add(builder.load(total), weighted(loop.index)), total)
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(word, [pairs]), f"llvm.vector.reduce.add.v{WINDOW // 2}i32"
        )
        return builder.sext(builder.call(reduce, [builder.load(total)]), long)

    return types.int64(weights, types.int64, history, starts, types.int64), generate


_PLAIN = numba.config.DISABLE_JIT or numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
bit_length: Any = kernel(plain_bit_length) if _PLAIN else intrinsic(_bit_length)
window_sum: Any = kernel(plain_window_sum) if _PLAIN else intrinsic(_window_sum)
unsigned: Any = np.uint64
"""Marks an index as not negative, which spares the compiled code a test at each use."""
