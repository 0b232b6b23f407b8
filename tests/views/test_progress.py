import io
import sys

import pytest

import vbwmm_dask as vb
from vbwmm_dask.core.progress import Step
from vbwmm_dask.views import progress

STEPS = [
    Step("sample"),
    Step("sample", note="About 3.0 looks; [bold]filter: none."),
    *(Step("search", count, n_classes=13 - count) for count in range(1, 13)),
    Step("fit", 1, None, 1),
    Step("fit", 2, None, 1, 0.00312),
]


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """What stays visible, after carriage returns."""
        lines = []
        for line in self.getvalue().split("\n"):
            visible = ""
            for part in line.split("\r"):
                visible = part + visible[len(part) :]
            lines.append(visible.rstrip())
        return lines


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    return now


def test_a_log_gets_a_plain_line_every_ten_seconds(capsys, clock):
    with vb.ProgressDisplay() as display:
        for block in range(1, 101):
            display(Step("write", block, 100))
            clock[0] += 0.25
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.splitlines() == [
        "Writing: block 1 of 100",
        "Writing: block 41 of 100, 41%, about 15 s left (10 s)",
        "Writing: block 81 of 100, 81%, about 5 s left (20 s)",
        "Writing: block 100 of 100 (25 s)",
    ]


def test_a_long_pass_shows_its_share_and_the_time_left_on_the_fits_line(capsys, clock):
    with vb.ProgressDisplay() as display:
        display(Step("search", 3))
        for iteration in (1, 2):
            for batch in range(5):
                display(Step("pass", batch, 4))
                clock[0] += 100 * (batch < 4)
            display(Step("fit", iteration))
    assert capsys.readouterr().err.splitlines() == [
        "Finding classes: iteration 3",
        "Fitting: pass 25%, about 5 min left (100 s)",
        "Fitting: pass 50%, about 3 min left (3 min)",
        "Fitting: pass 75%, about 100 s left (5 min)",
        "Fitting: iteration 1 (7 min)",
        "Fitting: iteration 1, pass 25%, about 5 min left (8 min)",
        "Fitting: iteration 1, pass 50%, about 3 min left (10 min)",
        "Fitting: iteration 1, pass 75%, about 100 s left (12 min)",
        "Fitting: iteration 2 (13 min)",
    ]


def test_one_fit_ends_before_the_next_is_announced(capsys):
    with vb.ProgressDisplay() as display:
        for step in (Step("fit", 1), Step("fit", 2), Step("fit", note="The next method")):
            display(step)
    assert capsys.readouterr().err.endswith("Fitting: iteration 2\nThe next method\n")


def test_a_terminal_keeps_one_line_a_stage_and_ends_on_a_new_one(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    display = vb.ProgressDisplay()
    for step in STEPS:
        display(step)
    assert terminal.screen() == [
        "About 3.0 looks; [bold]filter: none.",
        "Sampling",
        "Finding classes: iteration 12, 1 component",
        "Fitting: iteration 1, 1 component",
        "Fitting: iteration 2, 1 component, change +0.0031",
        "",
    ]


def test_an_interrupted_spinner_gives_the_terminal_back(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())

    def work():
        with vb.ProgressDisplay() as display:
            for step in STEPS:
                display(step)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert sys.stderr is terminal
    text, hide_cursor, show_cursor = terminal.getvalue(), "\x1b[?25l", "\x1b[?25h"
    assert 0 <= text.rfind(hide_cursor) < text.rfind(show_cursor)
    assert "[bold]filter" in text
    assert text.endswith("Fitting: iteration 2, 1 component, change +0.0031\n")


@pytest.mark.parametrize("is_missing", [False, True])
def test_a_fit_survives_a_closed_stderr(is_missing, monkeypatch, scene):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", None if is_missing else closed)
    assert vb.VBWMM().fit(scene, progress=vb.ProgressDisplay()).n_classes_ == 3


def test_a_fit_ends_with_its_last_iteration(scene, capsys):
    # Without the search, a fit takes a second iteration, which has a change to show.
    model = vb.VBWMM(n_classes=3, merge=False).fit(scene, progress=vb.ProgressDisplay())
    change = model.lower_bounds_[-1] - model.lower_bounds_[-2]
    last = capsys.readouterr().err.splitlines()[-1]
    assert last == f"Fitting: iteration {model.n_iter_}, 3 components, change {change:+.2g}"
