"""Turn whatever ends or troubles a command into one line."""

import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vbwmm_dask.cli.messages import one_line, say
from vbwmm_dask.cli.process import signal_behind
from vbwmm_dask.core.errors import VBWMMError

DEBUG_VARIABLE = "VBWMM_DEBUG"
_SIGPIPE_STATUS = 141
# Takes a message of the library, and words it for the command line.
Wording = Callable[[str], str]


def explain(error: BaseException, wording: Wording) -> int:
    """Tell the user what went wrong, and return the exit status."""
    if os.environ.get(DEBUG_VARIABLE):
        raise error
    if number := signal_behind(error):
        say("Interrupted." if number == signal.SIGINT else "Terminated.")
        return 128 + number
    if isinstance(error, BrokenPipeError):  # As in `vbwmm ... | head`.
        return _SIGPIPE_STATUS
    say(f"Error: {one_line(_describe(error, wording))}")
    return getattr(error, "exit_code", 1)


def _describe(error: BaseException, wording: Wording) -> str:
    # Dask's process scheduler appends the task's traceback to the message.
    text = str(error).partition("\n\nTraceback")[0]
    if isinstance(error, VBWMMError):
        return wording(text)
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "vbwmm")
        message = error.format_message()
        return f"{message}{'.' * (message[-1:] not in '.?')} See '{command} --help'."
    if isinstance(error, MemoryError):
        return "Memory ran out. Pass a smaller --chunks, or --workers with a --memory-limit."
    if isinstance(error, OSError):
        named = f"{error.filename}: " if error.filename else ""
        return f"{named}{(error.strerror or text or type(error).__name__).rstrip('.')}."
    return (
        f"Unexpected {type(error).__name__}: {text.strip().partition(chr(10))[0].rstrip('.')}. "
        f"Set {DEBUG_VARIABLE}=1 to see where it arose."
    )


@contextmanager
def plain_warnings(wording: Wording) -> Iterator[None]:
    """Show each warning once, as a line without its source code."""
    shown: set[str] = set()

    def show(message: Warning | str, *where: object, **more: object) -> None:
        if (line := one_line(wording(str(message)))) not in shown:
            shown.add(line)
            say(f"Warning: {line}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
