"""The one progress display."""

import sys
import types

import pytest

from hyperseg_jax import terminal


@pytest.fixture
def clock(monkeypatch, caplog):
    caplog.set_level("INFO", "hyperseg_jax")
    clock = types.SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(terminal, "time", clock)
    return clock


def test_a_log_file_gets_a_line_now_and_then(clock, caplog):
    for _ in terminal.track_stage(range(9), "Counting", 9):
        clock.now += 4
    assert caplog.messages == [
        "Counting: 3/9  00:24 left",
        "Counting: 6/9  00:12 left",
        "Counting: done in 00:36.",
    ]


@pytest.mark.parametrize(("seconds", "is_shown"), [(0.1, False), (1, True)])
def test_a_terminal_gets_a_bar_unless_the_work_is_quick(
    clock, capsys, caplog, monkeypatch, seconds, is_shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with terminal.ProgressBar("clip.mp4", unit="frames") as progress:
        clock.now += seconds
        progress.advance(1200)
    assert ("clip.mp4: 1,200 frames" in capsys.readouterr().err) == is_shown
    assert not caplog.messages
