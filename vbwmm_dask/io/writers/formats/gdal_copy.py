"""Copy a raster with GDAL. A large copy runs in a subprocess, so that Ctrl-C can stop it."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

# A smaller file is copied in about a second, and a process would add much to that.
OWN_PROCESS_BYTES = 128 * 2**20


def copy_raster(source: Path, target: Path, settings: dict[str, Any], **options: Any) -> None:
    """`rasterio.shutil.copy` with these options, under these GDAL settings."""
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
            complaint = child.communicate()[1].strip().rpartition("\n")[2]
        finally:
            # It must have ended before the caller removes what it writes to.
            child.kill()
            child.wait()
    if child.returncode:
        raise OSError(complaint or f"its compression ended with status {child.returncode}")


def _copy(source: str, target: str, settings: dict[str, Any], options: dict[str, Any]) -> None:
    import rasterio.shutil

    with rasterio.Env(**settings):
        rasterio.shutil.copy(source, target, **options)


if __name__ == "__main__":
    try:
        _copy(*json.loads(sys.argv[1]))
    except Exception as error:  # GDAL's errors have no public base class.
        sys.exit(str(error))
