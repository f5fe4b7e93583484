"""Helpers for the tests of sweeps and comparisons."""

import csv
from pathlib import Path

from pdegcnn.reports.budget import Timing
from pdegcnn.sweeps import launchers, step_timing


def run_jobs_here(monkeypatch):
    """Run a sweep's jobs one after another in this process."""
    monkeypatch.setattr(launchers, "launch_locally", lambda jobs, slots: launchers.launch_in_process(jobs))


def fake_step_times(monkeypatch, seconds_of):
    """Say that a config's step takes `seconds_of(config)`. Returns a list that gains the configs of each timing."""
    timed = []

    def measure(configs, _):
        timed.append(configs)
        return [Timing(0, seconds_of(config), 0, 0) for config in configs]

    monkeypatch.setattr(step_timing, "measure", measure)
    return timed


def skip_plots(monkeypatch):
    monkeypatch.setattr("pdegcnn.reports.report.make_plots", lambda *_, **__: [])


def report_rows(folder):
    lines = Path(folder, "report.csv").read_text("utf-8-sig").splitlines()
    return {row["network"]: row for row in csv.DictReader(lines)}
