"""The one home of numba's options and of its disk cache."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numba
from numba.core import cpu, event


def _if_known(**options: bool) -> dict[str, Any]:
    """Those of numba's undocumented `options` that this version has.

    They only save time, when compiling or running, so kernels are correct without them.
    """
    known = getattr(cpu, "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# No "nnan" or "ninf": masking relies on seeing both.
_PUBLIC_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS = _PUBLIC_OPTIONS | _if_known(no_cfunc_wrapper=True)
# Counting references to arrays takes atomic instructions, and only code that allocates needs it.
_LEAN_OPTIONS = _OPTIONS | _if_known(_nrt=False)
_HELPER_OPTIONS = _LEAN_OPTIONS | _if_known(no_cpython_wrapper=True)
INLINED: Any = _if_known(forceinline=True)


def _sources_digest() -> str:
    digest = hashlib.sha256(str(vars(numba.config)["BOUNDSCHECK"]).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_DIGEST = _sources_digest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache on disk where some folder is writable."""
    return _cached(function, _OPTIONS)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that makes no arrays of its own."""
    return _cached(function, _LEAN_OPTIONS)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    # numba misses edits to helpers in other files, so the cache's file name covers them all.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], object]) -> None:
        self._waiting = [announce]

    def on_start(self, started: event.Event) -> None:
        if self._waiting and started.data["dispatcher"].__module__.startswith(__package__):
            self._waiting.pop()()

    def on_end(self, ended: event.Event) -> None:
        """Only the start matters."""


def announcing_compilation(announce: Callable[[], object]) -> AbstractContextManager[Any]:
    """Call `announce` once if this process has to compile a kernel, not just load it."""
    return event.install_listener("numba:compile", _FirstCompilation(announce))


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that becomes part of its caller's loop."""
    return numba.njit(**INLINED, **_HELPER_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_HELPER_OPTIONS)(function)
