"""Telling when the devices wait for data. The clock is a stand-in, so nothing here is timed."""

import logging
import types

import numpy as np
import pytest

from hyperseg_jax import terminal
from hyperseg_jax.training import loop


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


class SlowBatches:
    def __init__(self, clock, ready_at):
        self.clock, self.ready_at = clock, ready_at

    def wait(self, seconds):
        self.clock.now = min(self.clock.now + seconds, self.ready_at)
        return self.clock.now == self.ready_at

    def __next__(self):
        self.clock.now = self.ready_at
        return np.zeros((1, 2, 2, 3), np.uint8), np.zeros((1, 2, 2), np.int16)


@pytest.mark.parametrize(("device_done", "idle"), [(0, 1), (0.7, 0.3), (2, 0)])
def test_only_the_wait_after_the_device_has_finished_counts(device_done, idle, monkeypatch):
    monkeypatch.setattr(loop, "time", clock := Clock())
    running = types.SimpleNamespace(is_ready=lambda: clock.now >= device_done)
    source = loop.Feed(SlowBatches(clock, 1.0), 7)
    assert source.take(running=running)["step"] == 7
    assert source.idle_seconds == pytest.approx(idle, abs=0.01)


@pytest.mark.parametrize(("idle", "ending"), [(0.4, "for data 40% of the time"), (0.01, " left")])
def test_the_progress_line_says_when_the_device_waits(idle, ending, monkeypatch, caplog):
    monkeypatch.setattr(terminal, "time", clock := Clock())
    with caplog.at_level(logging.INFO), terminal.TrainingProgress(0, 9, 8, visible=True) as shown:
        for step in range(1, 10):
            clock.now = step
            shown.show(step, 1.0, 30 + idle * step)
    assert caplog.messages[-1].endswith(ending)
