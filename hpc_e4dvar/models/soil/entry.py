"""`richards.step_columns` as a C function that needs nothing of numba once it is compiled."""

from typing import Any

import numba
from numba import carray, types
from numba.extending import intrinsic

from hpc_e4dvar.models.soil.layers import LAYERS
from hpc_e4dvar.models.soil.richards import LANES, ROWS, step_columns


def _on_stack(kind: Any, count: int) -> Any:
    """A function for kernels that returns a pointer to `count` values on the caller's stack."""

    def typed(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            with builder.goto_entry_block():
                return builder.alloca(context.get_data_type(kind), count)

        return types.CPointer(kind)(), generate

    return intrinsic(typed)


_work, _origin = _on_stack(types.float64, ROWS * LANES), _on_stack(types.int64, 2 * LANES)
_POINTERS, _COUNTS = [types.CPointer(types.float64)] * 6, [types.int64] * 6


@numba.cfunc(types.void(*_POINTERS, *_COUNTS, types.float64), error_model="numpy")
def entry(
    states: Any,
    ks: Any,
    b: Any,
    rain: Any,
    soil: Any,
    losses: Any,
    members: int,
    columns: int,
    ks_size: int,
    b_size: int,
    losses_size: int,
    drains: int,
    demand: float,
) -> None:
    step_columns(
        carray(states, (members, columns * LAYERS)),
        carray(ks, (members, columns) if ks_size > 1 else (1, 1)),
        carray(b, (members, columns) if b_size > 1 else (1, 1)),
        carray(rain, (columns,)),
        demand,
        (soil[0], soil[1], soil[2], soil[3], soil[4]),
        drains > 0,
        carray(losses, (members if losses_size else 0, columns, 3)),
        carray(_work(), (ROWS, LANES)),
        carray(_origin(), (LANES, 2)),
    )
