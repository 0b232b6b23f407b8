"""A pool of open file handles in each process, for files that are slow to open."""

import atexit
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

MAX_IDLE_HANDLES = 64

_idle: list[tuple[tuple[Callable, tuple], Any]] = []
_idle_lock = threading.Lock()


@contextmanager
def borrowed(opener: Callable[..., Any], *arguments: object) -> Iterator[Any]:
    """Lend this thread an idle handle made by `opener(*arguments)`, or else a new one.

    The handle returns to the pool afterwards, unless the `with` block raised.
    """
    key = (opener, arguments)
    with _idle_lock:
        position = next((n for n, (other, _) in enumerate(_idle) if other == key), None)
        handle = None if position is None else _idle.pop(position)[1]
    if handle is None:
        handle = opener(*arguments)
    yield handle
    with _idle_lock:
        _idle.append((key, handle))
        del _idle[:-MAX_IDLE_HANDLES]


# HDF5 crashes if it closes a file object after the interpreter has gone.
atexit.register(_idle.clear)
if hasattr(os, "register_at_fork"):
    # A child would share each handle's file position with its parent.
    os.register_at_fork(after_in_child=_idle.clear)
