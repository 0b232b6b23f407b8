"""How a command shows the steps of long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vbwmm_dask.core.progress import Progress, Step, silent


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Progress]:
    """Yield what takes each `Step` of long work."""
    if quiet:
        yield silent
        return

    from vbwmm_dask.views.progress import ProgressDisplay

    with ProgressDisplay() as display:
        yield display


def writing(progress: Progress) -> Callable[[int, int], object]:
    """The callback that the writers take."""
    return lambda done, total: progress(Step("write", done, total))
