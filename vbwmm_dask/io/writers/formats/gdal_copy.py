"""Copy a raster with GDAL. A large copy runs in a subprocess, so that Ctrl-C can stop it."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

# A smaller file is copied in about a second, and a process would add much to that.
OWN_PROCESS_BYTES = 128 * 2**20
# A COG's source is read for its overviews and for itself, and each overview twice.
_READS_PER_BYTE = 2.7


def copy_raster(
    source: Path,
    target: Path,
    settings: dict[str, Any],
    progress: Callable[[int, int], object],
    **options: Any,
) -> None:
    """`rasterio.shutil.copy` with these options, under these GDAL settings.

    GDAL does not tell its progress here. On Linux, `progress` gets the per cent of the bytes that
    such a copy usually reads.
    """
    arguments: list[Any] = [str(source), str(target), settings, options]
    if source.stat().st_size < OWN_PROCESS_BYTES:
        _copy(*arguments)
        return
    # As a script, this file imports nothing but rasterio.
    child = subprocess.Popen(
        [sys.executable, "-P", __file__, json.dumps(arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        errors="replace",
    )
    with child:
        try:
            complaint = _wait(child, source.stat().st_size, progress).strip().rpartition("\n")[2]
        finally:
            # It must have ended before the caller removes what it writes to.
            child.kill()
            child.wait()
    if child.returncode:
        raise OSError(complaint or f"its compression ended with status {child.returncode}")


def _wait(child: subprocess.Popen, size: int, progress: Callable[[int, int], object]) -> str:
    """The child's stderr, once it has ended."""
    import psutil

    while True:
        with suppress(subprocess.TimeoutExpired):
            complaint = child.communicate(timeout=0.5)[1]
            progress(100, 100)
            return complaint
        with suppress(psutil.Error, AttributeError):
            n_read = psutil.Process(child.pid).io_counters().read_chars
            progress(min(int(100 * n_read / (_READS_PER_BYTE * size)), 99), 100)


def _copy(source: str, target: str, settings: dict[str, Any], options: dict[str, Any]) -> None:
    import rasterio.shutil

    with rasterio.Env(**settings):
        rasterio.shutil.copy(source, target, **options)


if __name__ == "__main__":
    try:
        _copy(*json.loads(sys.argv[1]))
    except Exception as error:  # GDAL's errors have no public base class.
        sys.exit(str(error))
