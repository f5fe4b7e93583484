"""What runs on the broken lines: the demo, and the manual's way from a formula to a verdict."""

import re
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from support import ROOT, TINY, cli, succeed
from sweep_support import fake_step_times, report_rows, run_jobs_here, skip_plots

from pdegcnn import InputError
from pdegcnn.common.plugins import load_files
from pdegcnn.comparison import budget
from pdegcnn.data import lines
from pdegcnn.testing import check_layer

SMALL = [key for key in TINY if not key.startswith(("trainer.max_epochs", "data.patches_per_epoch"))]
SMALL += ["optim.optimizer=adam", "wandb.mode=disabled"]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """A few images, no plots, and every step is said to take 15 s."""
    monkeypatch.setattr(lines, "_COUNTS", {"train": 5, "test": 3})
    monkeypatch.setattr(lines.BrokenLines, "draw_set", staticmethod(lines._draw_set.__wrapped__))
    run_jobs_here(monkeypatch)
    skip_plots(monkeypatch)
    fake_step_times(monkeypatch, lambda _: 15.0)
    monkeypatch.setattr(budget, "FEWEST_STEPS", 2)


def test_the_demo_trains_three_networks_for_its_seconds_and_draws_them():
    assert "Broken lines" in succeed("demo", *SMALL, "seed=1").out
    found = {name: row["steps"] for name, row in report_rows("runs/demo").items()}
    assert found == dict.fromkeys(["lines/convection", "lines/gcnn", "lines/unet"], "2")
    assert np.array(Image.open("runs/demo/predictions.png").convert("L")).std() > 20


def test_a_length_takes_the_place_of_the_demos_seconds():
    with mock.patch("pdegcnn.demo.plan", side_effect=InputError("Enough.")) as plan:
        cli("demo", "trainer.max_epochs=1")
    assert plan.call_args.args[0].seconds is None


def test_the_manual_leads_from_a_formula_to_a_verdict(monkeypatch):
    monkeypatch.setattr("pdegcnn.comparison.compare.draw_gallery", lambda *_: None)
    section = (ROOT / "docs/plugins.md").read_text().partition("## From a formula to a verdict")[2]
    source, commands = re.findall(r"```\w+\n(.*?)```", section, re.S)[:2]
    assert len(source.splitlines()) <= 20
    Path("taxicab.py").write_text(source)
    load_files(["taxicab.py"])
    check_layer("taxicab", kernel_size=3)

    _, (_, *compare), (_, *report) = map(shlex.split, commands.splitlines())
    succeed(*compare, *SMALL, "seed=0,1", "optim.lr=0.01", "scores=[dice]", "--jobs", "1")
    assert report_rows("runs/taxicab")["taxicab"]["baseline"] == "lines/unet"
    succeed(*report)
    row = report_rows("runs/taxicab")["taxicab"]
    assert row["baseline"] == "lines/convection"
    assert float(row["low"]) <= float(row["difference"]) <= float(row["high"])
