"""Settings of the whole process, which only the command may make."""

from __future__ import annotations

import os
import signal
import sys
from types import FrameType

# Dask's threads do the parallel work. Local workers inherit these, and the user's own values win.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "GDAL_CACHEMAX": "64",
}


class Terminated(KeyboardInterrupt):
    """A signal asked the process to stop. Libraries clean up after it as they do after Ctrl-C."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def configure() -> None:
    """Call this before NumPy or GDAL is imported."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # nohup has SIGHUP ignored.
        if number and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _terminate)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _terminate(number: int, frame: FrameType | None) -> None:
    # A second signal must not cut the cleaning short.
    signal.signal(number, lambda *_: None)
    raise Terminated(number)
