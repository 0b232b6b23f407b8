"""Show the steps of long work on stderr."""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Self

from vbwmm_dask.core.progress import Step

_TITLES = {
    "sample": "Sampling",
    "search": "Finding classes",
    "fit": "Fitting",
    "write": "Writing",
    "restore": "Restoring saved blocks",
    "compress": "Compressing",
    "trace": "Tracing polygons",
    "upload": "Uploading",
    "report": "Counting for the report",
    "picture": "Drawing the scene",
}
# These count their way to the next iteration, and are shown on its line.
_WITHIN_FIT = {"read": "reading", "pass": "pass"}
# Other counts than the map's get a line only once they have taken so long.
_QUICK_SECONDS = 2.0
_SECONDS_BETWEEN_REDRAWS = 0.1
_SECONDS_BETWEEN_LOG_LINES = 10.0


class ProgressDisplay:
    """Show long work on stderr: its stage, its share done and the time left.

    A terminal or a notebook gets one line for each stage, rewritten as it goes. A log gets plain
    lines: the first and last of each stage, and one every ten seconds between.

    Pass it as `progress` to a fit, to `write_map` or to `write_report`. As a context manager it
    also turns a spinner in a terminal, and keeps warnings clear of the live line.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, _ = vb.simulate(128, n_classes=3)
    >>> model = vb.VBWMM().fit(scene, progress=vb.ProgressDisplay())
    """

    # Tells the writers, whose other callbacks take two counts, to pass a `Step`.
    _takes_steps = True

    def __init__(self) -> None:
        self._screen: _Lines | _Spinner | None = None
        self._is_managed = False
        self._stage, self._started, self._line = "", 0.0, ""
        self._iteration_line = _TITLES["fit"]
        self._timer = _Timer(Step(""))

    def __enter__(self) -> Self:
        self._finish()
        self._screen, self._is_managed = None, True
        return self

    def __exit__(self, *exception: object) -> None:
        self._finish()
        self._screen, self._is_managed, self._stage = None, False, ""

    def __call__(self, step: Step) -> None:
        screen = self._screen = self._screen or _screen_for(self._is_managed)
        if step.parts:
            step = replace(step, iteration=step.parts[0], total=step.parts[1])
        if step.note:
            if step.stage == "fit":
                # It announces a fit, as in a comparison, so what went before is over.
                self._finish()
            screen.say(step.note)
            if step.iteration is None:
                return
        is_within_fit = step.stage in _WITHIN_FIT
        if (stage := "fit" if is_within_fit else step.stage) != self._stage:
            self._finish()
            self._stage, self._started, self._iteration_line = stage, monotonic(), _TITLES["fit"]
        line = self._iteration_line if is_within_fit else _describe(step)
        if step.stage == "fit":
            self._iteration_line = line
        self._timer = self._timer.after(step)
        is_last = bool(step.total) and step.iteration == step.total
        if step.total and step.iteration is not None:
            is_quick = monotonic() < self._timer.started + _QUICK_SECONDS
            # The end of a pass is shown as the end of its iteration.
            if (is_quick and step.stage != "write") or (is_last and is_within_fit):
                return
            if not (is_last or is_quick):
                line += f"{',' if ':' in line else ':'} {self._timer.describe()}"
        self._line = line
        # Without `with`, nothing tells of a fit's end, so any of its iterations may be the last.
        if (step.stage == "fit" and not self._is_managed) or (is_last and stage != "sample"):
            self._finish()
        else:
            screen.update(self._timed_line())

    def _finish(self) -> None:
        if self._screen and self._line:
            self._screen.finish(self._timed_line())
        self._line = ""

    def _timed_line(self) -> str:
        seconds = monotonic() - self._started
        return f"{self._line} ({_duration(seconds)})" if seconds >= 1 else self._line


class _Timer:
    """Times one stage's count towards its total, to estimate the time left."""

    def __init__(self, step: Step) -> None:
        self.stage, self.total = step.stage, step.total or 0
        self.first = self.done = step.iteration or 0
        self.started = self.moved = monotonic()

    def after(self, step: Step) -> _Timer:
        """This timer moved on, or a new one if the step begins another count."""
        done = step.iteration or 0
        if (step.stage, step.total) != (self.stage, self.total) or done < self.done:
            return _Timer(step)
        if done > self.done:
            self.done, self.moved = done, monotonic()
        return self

    def describe(self) -> str:
        text = f"{_WITHIN_FIT.get(self.stage, '')} {100 * self.done // self.total}%".strip()
        if self.done == self.first:
            return text
        left = (self.moved - self.started) / (self.done - self.first) * (self.total - self.done)
        return f"{text}, about {_duration(max(left - (monotonic() - self.moved), 1))} left"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _describe(step: Step) -> str:
    parts = []
    if step.iteration is not None and (step.stage == "write" or not step.total):
        unit = "block" if step.stage == "write" else "iteration"
        parts.append(f"{unit} {step.iteration}" + (f" of {step.total}" if step.total else ""))
    if step.n_classes is not None:
        parts.append(f"{step.n_classes} component{'s' * (step.n_classes != 1)}")
    if step.change is not None:
        parts.append(f"change {step.change:+.2g}")
    title = _TITLES.get(step.stage, step.stage.capitalize())
    return f"{title}: {', '.join(parts)}" if parts else title


def _screen_for(is_managed: bool) -> _Lines | _Spinner:
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return _Lines(rewrites=True)
    is_terminal = bool(sys.stderr) and not getattr(sys.stderr, "closed", 0) and sys.stderr.isatty()
    return _Spinner() if is_terminal and is_managed else _Lines(rewrites=is_terminal)


def _write(text: str) -> None:
    # A closed or missing stderr is no reason to lose a fit.
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()


class _Lines:
    """Plain text: one line that it `rewrites` after a carriage return, or else a log's lines."""

    def __init__(self, rewrites: bool) -> None:
        self._rewrites, self._shown, self._due = rewrites, "", 0.0
        self._pause = _SECONDS_BETWEEN_REDRAWS if rewrites else _SECONDS_BETWEEN_LOG_LINES

    def say(self, sentence: str) -> None:
        self._draw(sentence)
        if self._rewrites:
            _write("\n" + self._shown)

    def update(self, line: str) -> None:
        if not self._shown or monotonic() >= self._due:
            self._draw(line)
            self._shown, self._due = line, monotonic() + self._pause

    def finish(self, line: str) -> None:
        if line != self._shown:
            self._draw(line)
        if self._rewrites:
            _write("\n")
        self._shown = ""

    def _draw(self, line: str) -> None:
        _write("\r" + line.ljust(len(self._shown)) if self._rewrites else line + "\n")


class _Spinner:
    """A line that moves during long steps. rich prints all other stderr output above it."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._spinner = Spinner("line")
        self._new_live = partial(Live, console=console, transient=True, redirect_stdout=False)
        self._live = self._new_live(self._spinner)

    def say(self, sentence: str) -> None:
        self._live.console.print(sentence, soft_wrap=True)

    def update(self, line: str) -> None:
        self._spinner.update(text=line)
        self._live.start(refresh=True)

    def finish(self, line: str) -> None:
        self._live.stop()
        self._live = self._new_live(self._spinner)
        self.say(line)
