"""Show the steps of long work on stderr."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, Self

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

    Pass it as `progress` to a fit, to `write_map` or to `write_report`.
    As a context manager it also turns a spinner in a terminal, and keeps
    warnings clear of the live line.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, _ = vb.simulate(128, n_classes=3)
    >>> model = vb.VBWMM().fit(scene, progress=vb.ProgressDisplay())
    """

    # Tells the writers, whose other callbacks take two counts, to pass a `Step`.
    _takes_steps = True

    def __init__(self) -> None:
        self._screen: _Log | None = None
        self._is_managed = False
        self._stage, self._started, self._line = "", 0.0, ""
        self._last_iteration = _TITLES["fit"]
        self._count: _Count | None = None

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
        stage = "fit" if step.stage in _WITHIN_FIT else step.stage
        if stage != self._stage:
            self._finish()
            self._stage, self._started, self._last_iteration = stage, monotonic(), _TITLES["fit"]
        line = self._last_iteration if step.stage in _WITHIN_FIT else _describe(step)
        if step.stage == "fit":
            self._last_iteration = line
        self._count = _Count.after(self._count, step)
        is_last = bool(step.total) and step.iteration == step.total
        if self._count:
            is_quick = monotonic() < self._count.started + _QUICK_SECONDS
            # The end of a pass is shown as the end of its iteration.
            if (is_quick and step.stage != "write") or (is_last and stage != step.stage):
                return
            if not (is_last or is_quick):
                line += f"{',' if ':' in line else ':'} {self._count.describe()}"
        self._line = line
        # Without `with`, nothing tells of a fit's end, so any of its iterations may be the last.
        is_end = step.stage == "fit" and not self._is_managed
        if is_end or (is_last and step.stage not in ("sample", *_WITHIN_FIT)):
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


@dataclass(frozen=True)
class _Count:
    """A stage's count to its total: its first value and time, and when it last moved."""

    step: Step
    first: int
    started: float
    moved: float

    @classmethod
    def after(cls, earlier: _Count | None, step: Step) -> _Count | None:
        if step.iteration is None or not step.total:
            return None
        now, last = monotonic(), earlier.step if earlier else None
        goes_on = last and (last.stage, last.total) == (step.stage, step.total)
        if not (earlier and last and goes_on and (last.iteration or 0) <= step.iteration):
            return cls(step, step.iteration, now, now)
        return (
            earlier if last.iteration == step.iteration else replace(earlier, step=step, moved=now)
        )

    def describe(self) -> str:
        done, total = self.step.iteration or 0, self.step.total or 1
        text = f"{_WITHIN_FIT.get(self.step.stage, '')} {100 * done // total}%".strip()
        if done == self.first:
            return text
        left = (self.moved - self.started) / (done - self.first) * (total - done)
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
