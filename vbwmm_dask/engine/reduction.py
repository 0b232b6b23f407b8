"""The tree reduction: combine one small result from each block into one for the scene."""

import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from vbwmm_dask.engine.counter import Counter
from vbwmm_dask.engine.grid import windows
from vbwmm_dask.engine.monitor import compute
from vbwmm_dask.engine.resources import Graph

T = TypeVar("T")
# A function and its arguments.
Call = tuple[Any, ...]
_FAN_IN = 16


def add_tasks(graph: Graph, name: str, calls: Sequence[Call]) -> list[Any]:
    """Add a task for each call, and return their keys, which no other computation has."""
    token = uuid.uuid4().hex
    keys = [(f"{name}-{token}", number) for number in range(len(calls))]
    graph |= {key: Task(key, *call) for key, call in zip(keys, calls, strict=True)}
    return keys


def compute_each(graph: Graph, tasks: Sequence[Task]) -> list[Any]:
    """The results of some tasks on `graph`, each of which counts as a block."""
    graph, counter = dict(graph), Counter(len(tasks))
    calls = [(counter.one, *numbered) for numbered in enumerate(tasks)]
    return compute(graph, add_tasks(graph, "read", calls), counter)


def tree_reduce(
    graph: Graph, calls: Sequence[Call], counter: Counter, combine: Callable[[Any, Any], Any] = add
) -> Any:
    """Run each call as a task on `graph`, and combine the results.

    They are combined in the order of `calls`, whichever task ends first. So sums of floats come
    out the same in every run.
    """
    keys = add_tasks(graph := dict(graph), "pass", calls)
    while len(keys) > 1:
        groups = (map(TaskRef, keys[i : i + _FAN_IN]) for i in range(0, len(keys), _FAN_IN))
        keys = add_tasks(graph, "total", [(reduce, combine, List(*group)) for group in groups])
    return compute(graph, keys, counter)[0]


def reduce_chunks(
    function: Callable[..., T], arrays: Sequence[da.Array], combine: Callable[[T, T], T] = add
) -> T:
    """Combine `function(window, *chunks)` over arrays (..., y, x) that share their y and x chunks.

    Their leading axes come whole. `window` is the rows and columns that the chunks cover.
    """
    arrays = dask.optimize(*(a.rechunk(dict.fromkeys(range(a.ndim - 2), -1)) for a in arrays))
    counter, calls = Counter(arrays[0].npartitions), list[Call]()
    positions = np.ndindex(arrays[0].numblocks[-2:])
    for at, window in zip(positions, windows(arrays[0].chunks[-2:]), strict=True):
        chunks = (TaskRef((a.name, *(0,) * (a.ndim - 2), *at)) for a in arrays)
        calls.append((counter.one, len(calls), Task(None, function, window, *chunks)))
    return tree_reduce({k: v for a in arrays for k, v in a.dask.items()}, calls, counter, combine)
