"""The estimate of the time that a run still needs."""

import pytest

from hetgen.engines.gibbs import driver, progress
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")

SHORT = {"draws": 50, "tune": 50, "chains": 1, "seed": 1}


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "about 1 s"), (40.2, "about 40 s"), (600, "about 10 min"), (9000, "about 2.5 h")],
)
def test_the_time_left_is_in_a_unit_that_suits_it(monkeypatch, seconds, text):
    monkeypatch.setattr(progress.time, "monotonic", lambda: 5.0)
    assert str(progress.Countdown(1000, seconds / 1000)) == text


def test_every_stage_shows_its_progress_and_renews_the_estimate(monkeypatch):
    stages, left = {}, []

    def update(self, task, *, description, completed, total):
        stages.setdefault(description, []).append(left[-1])
        assert completed <= total

    monkeypatch.setattr(driver, "_BATCH_SECONDS", 0)
    monkeypatch.setattr(driver.Progress, "update", update)
    monkeypatch.setattr(progress.Countdown, "expect", lambda self, count, _: left.append(count))
    cases.model("animal").fit(**SHORT, sampler="collapsed", progress=False)
    assert list(stages) == ["Finding the mode", "Warming up", "Sampling"]
    assert min(stages["Finding the mode"]) > 100
    assert stages["Warming up"] + stages["Sampling"] == list(range(99, -1, -1))


@pytest.mark.parametrize("shown", [True, False])
def test_a_long_run_without_a_terminal_prints_its_estimate_once(monkeypatch, capsys, shown):
    monkeypatch.setattr(progress, "_LONG_SECONDS", -1)
    cases.model("animal").fit(**SHORT, progress=shown)
    assert capsys.readouterr().err.count("Sampling will take about") == shown
