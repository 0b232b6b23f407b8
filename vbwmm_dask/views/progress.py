"""Show the steps of long work on stderr."""

from __future__ import annotations

import sys
from time import monotonic
from typing import Any, Self

from vbwmm_dask.core.progress import Step

_TITLES = {
    "sample": "Sampling",
    "search": "Finding classes",
    "fit": "Fitting",
    "write": "Writing",
}
_SECONDS_BETWEEN_REDRAWS = 0.1
_SECONDS_BETWEEN_LOG_LINES = 10.0


class ProgressDisplay:
    """Show a fit's stage, iteration, classes and change in its objective on stderr.

    A terminal or a notebook gets one line for each stage, rewritten as it goes. A log gets plain
    lines: the first and last of each stage, and one every ten seconds between.

    Pass it as `progress`. As a context manager it also turns a spinner in a terminal, and keeps
    warnings clear of the live line.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, _ = vb.simulate(128, n_classes=3)
    >>> model = vb.VBWMM().fit(scene, progress=vb.ProgressDisplay())
    """

    def __init__(self) -> None:
        self._screen: _Log | None = None
        self._is_managed = False
        self._stage, self._started, self._line = "", 0.0, ""

    def __enter__(self) -> Self:
        self._finish()
        self._screen, self._is_managed = None, True
        return self

    def __exit__(self, *exception: object) -> None:
        self._finish()
        self._screen, self._is_managed, self._stage = None, False, ""

    def __call__(self, step: Step) -> None:
        screen = self._screen = self._screen or _screen_for(self._is_managed)
        if step.note:
            if step.stage == "fit":
                # It announces a fit, as in a comparison, so what went before is over.
                self._finish()
            screen.say(step.note)
            if step.iteration is None:
                return
        if step.stage != self._stage:
            self._finish()
            self._stage, self._started = step.stage, monotonic()
        self._line = _describe(step)
        is_last = step.total is not None and step.iteration == step.total
        # Without `with`, nothing tells of a fit's end, so any of its iterations may be the last.
        if is_last or (step.stage == "fit" and not self._is_managed):
            self._finish()
        else:
            screen.update(self._timed_line())

    def _finish(self) -> None:
        if self._screen and self._line:
            self._screen.finish(self._timed_line())
        self._line = ""

    def _timed_line(self) -> str:
        seconds = monotonic() - self._started
        return f"{self._line} ({seconds:.0f} s)" if seconds >= 1 else self._line


def _describe(step: Step) -> str:
    parts = []
    if step.iteration is not None:
        unit = "block" if step.stage == "write" else "iteration"
        parts.append(f"{unit} {step.iteration}" + (f" of {step.total}" if step.total else ""))
    if step.n_classes is not None:
        parts.append(f"{step.n_classes} class{'es' * (step.n_classes != 1)}")
    if step.change is not None:
        parts.append(f"change {step.change:+.2g}")
    title = _TITLES.get(step.stage, step.stage.capitalize())
    return f"{title}: {', '.join(parts)}" if parts else title


def _screen_for(is_managed: bool) -> _Log:
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return _Line()
    if getattr(sys.stderr, "closed", False) or not (sys.stderr and sys.stderr.isatty()):
        return _Log()
    return _Spinner() if is_managed else _Line()


def _write(text: str) -> None:
    try:
        sys.stderr.write(text)
        sys.stderr.flush()
    except (AttributeError, OSError, ValueError):
        pass  # A closed or missing stderr is no reason to lose a fit.


class _Log:
    """Whole lines, and few of them."""

    _pause = _SECONDS_BETWEEN_LOG_LINES

    def __init__(self) -> None:
        self._shown, self._due = "", 0.0

    def say(self, sentence: str) -> None:
        _write(sentence + "\n")

    def update(self, line: str) -> None:
        if not self._shown or monotonic() >= self._due:
            self._draw(line)
            self._shown, self._due = line, monotonic() + self._pause

    def finish(self, line: str) -> None:
        if line != self._shown:
            self._draw(line)
        self._shown = ""

    def _draw(self, line: str) -> None:
        _write(line + "\n")


class _Line(_Log):
    """One line, rewritten after a carriage return, which notebooks understand too."""

    _pause = _SECONDS_BETWEEN_REDRAWS

    def say(self, sentence: str) -> None:
        self._draw(sentence)
        _write("\n" + self._shown)

    def finish(self, line: str) -> None:
        super().finish(line)
        _write("\n")

    def _draw(self, line: str) -> None:
        _write("\r" + line.ljust(len(self._shown)))


class _Spinner(_Log):
    """A line that moves during long steps. rich prints all other stderr output above it."""

    def __init__(self) -> None:
        from rich.console import Console

        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._live: Any = None

    def say(self, sentence: str) -> None:
        self._console.print(sentence, soft_wrap=True)

    def update(self, line: str) -> None:
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        if self._live is None:
            self._spinner = Spinner("line", Text(line))
            self._live = Live(
                self._spinner, console=self._console, transient=True, redirect_stdout=False
            )
            self._live.start(refresh=True)
        self._spinner.update(text=Text(line))

    def finish(self, line: str) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None
        self.say(line)
