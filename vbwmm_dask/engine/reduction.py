"""The tree reduction: combine one small result from each block into one for the scene."""

import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from operator import add
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from vbwmm_dask.engine.grid import windows
from vbwmm_dask.engine.monitor import compute
from vbwmm_dask.engine.resources import Graph

T = TypeVar("T")
_FAN_IN = 16


def tree_reduce(
    graph: Graph, calls: Sequence[tuple[Any, ...]], combine: Callable[[Any, Any], Any] = add
) -> Any:
    """Run each call, a function and its arguments, as a task on `graph`, and combine the results.

    They are combined in the order of `calls`, whichever task ends first. So sums of floats come
    out the same in every run.
    """
    graph, name = dict(graph), uuid.uuid4().hex
    leaves = [(f"pass-{name}", 0, i) for i in range(len(calls))]
    for level in count():
        keys = [(f"{'total' if level else 'pass'}-{name}", level, i) for i in range(len(calls))]
        graph |= {key: Task(key, *call) for key, call in zip(keys, calls, strict=True)}
        if len(keys) == 1:
            break
        parts = [TaskRef(key) for key in keys]
        calls = [(_fold, combine, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return compute(graph, keys, leaves)[0]


def reduce_chunks(
    function: Callable[..., T], arrays: Sequence[da.Array], combine: Callable[[T, T], T] = add
) -> T:
    """Combine `function(window, *chunks)` over arrays (..., y, x) that share their y and x chunks.

    Their leading axes come whole. `window` is the rows and columns that the chunks cover.
    """
    arrays = dask.optimize(*(a.rechunk(dict.fromkeys(range(a.ndim - 2), -1)) for a in arrays))
    positions = np.ndindex(arrays[0].numblocks[-2:])
    calls = [
        (function, window, *(TaskRef((a.name, *(0,) * (a.ndim - 2), *at)) for a in arrays))
        for at, window in zip(positions, windows(arrays[0].chunks[-2:]), strict=True)
    ]
    return tree_reduce({k: v for a in arrays for k, v in a.dask.items()}, calls, combine)


def _fold(combine: Callable[[T, T], T], *parts: T) -> T:
    return reduce(combine, parts)
