"""What long work reports while it runs."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass

from vbwmm_dask.core.context import setting


@dataclass(frozen=True)
class Step:
    """One report. Fields that do not apply to the stage are None.

    A fit's `stage` is "sample", "compile", "search", "read" (features to keep), "pass"
    (over the whole scene), or "fit" when an iteration has ended. A map's is "write", and as needed
    "restore", "compress", "trace" or "upload". A report's are "report" and "picture", and
    `estimate_looks` has "estimating".

    `iteration` counts up to `total`, where that is known. `change` is that of the method's
    objective (for `VBWMM`, the bound), in nats per valid pixel. `note` is a sentence for the user,
    such as the filter chosen, or that a worker was lost. `parts` is how many parts of the stage are
    done, and how many it has. It is repeated while the count stands still.
    """

    stage: str
    iteration: int | None = None
    total: int | None = None
    n_classes: int | None = None
    change: float | None = None
    note: str | None = None
    parts: tuple[int, int] | None = None


Progress = Callable[[Step], object]


def silent(step: Step) -> None:
    """The default: report nothing."""


_CURRENT: ContextVar[tuple[Progress, str]] = ContextVar("progress", default=(silent, ""))


def reporting(stage: str, progress: Progress | None = None) -> AbstractContextManager[None]:
    """Within this, `report` speaks of this stage: to `progress`, or else to whoever listens."""
    return setting(_CURRENT, (progress or _CURRENT.get()[0], stage))


def report(done: int = 0, total: int = 0, note: str | None = None) -> None:
    progress, stage = _CURRENT.get()
    progress(Step(stage, note=note, parts=(done, total) if total else None))


def is_reporting() -> bool:
    return _CURRENT.get()[0] is not silent


def on_calling_thread(progress: Progress | None) -> Progress:
    """A callback that any thread may call. Others' steps wait for the calling thread's next."""
    caller, waiting = threading.get_ident(), deque[Step]()

    def forward(step: Step) -> None:
        waiting.append(step)
        while waiting and progress and threading.get_ident() == caller:
            progress(waiting.popleft())

    return forward if progress else silent
