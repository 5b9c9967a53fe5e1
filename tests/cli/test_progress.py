import io
import re
import sys
import time

import pytest

from jrecon.cli import progress


def test_a_forecast_counts_down_and_learns_the_pace():
    forecast = progress.Forecast(20)
    assert [forecast.left(seconds) for seconds in (0, 5)] == pytest.approx([20, 15])
    assert forecast.left(60) > 0
    forecast.report(0.5, 100)
    assert 80 < forecast.left(100) <= 100
    assert forecast.left(110) == pytest.approx(forecast.left(100) - 10)


def test_a_bar_shows_the_time_left_while_nothing_reports(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_TICK", 0.01)

    def wait_for(pattern):
        for _ in range(3000):
            if re.search(pattern, terminal.getvalue(), re.DOTALL):
                return True
            time.sleep(0.01)

    with progress.progress_bar("auto", guess=90) as report:
        assert wait_for(r"(  0%[^\r]*about 01:\d\d left.*){3}")
        report(0.5)
        assert wait_for(r" 50%[^\r]*about 00:\d\d left")
