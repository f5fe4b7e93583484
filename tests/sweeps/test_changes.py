"""A sweep that is repeated after the code or the data changed, or after a run's files were damaged."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import TINY, cli, succeed, using, write_masks_folder
from sweep_support import fake_step_times, report_rows, run_jobs_here, skip_plots

from pdegcnn.sweeps import launchers

LAYER = """
import pdegcnn, torch

@pdegcnn.register_layer("mine", "r2")
def mine(in_channels, out_channels):
    return torch.nn.Sequential(torch.nn.Conv2d(in_channels, out_channels, 1), torch.nn.ReLU())
"""


@pytest.fixture
def command(monkeypatch):
    run_jobs_here(monkeypatch)
    skip_plots(monkeypatch)
    Path("layer.py").write_text(LAYER)
    keys = [f"data.root={write_masks_folder('data', 10)}", "plugins=[layer.py]", "model.layer=mine", "out=sweep"]
    return ["sweep", "folder/cde6", *TINY, *keys]


def edit_layer():
    Path("layer.py").write_text(LAYER.replace("ReLU", "Tanh"))


def edit_a_label():
    path = sorted(Path("data/masks").iterdir())[0]
    Image.fromarray(np.roll(np.array(Image.open(path)), 3, 0)).save(path)
    return path.name


def stored():
    return json.loads(Path("sweep/terms.json").read_text())


def test_edited_code_is_timed_searched_and_trained_anew_and_the_baseline_is_kept(command, monkeypatch):
    timed = fake_step_times(monkeypatch, lambda _: 0.5)
    command += ["model.layer=cnn,mine", "--seconds", "1", "--search", "optim.lr=0.01"]
    succeed(*command)
    Path("layer.py").write_text(LAYER + "# A comment changes nothing.\n")
    assert "sweep: 2 finished, 0 to go" in succeed(*command).err

    edit_layer()
    said = succeed(*command).err
    assert said.index("layer.py was edited") < said.index("Timing") < said.index("search: 0 finished, 1 to go")
    assert "sweep: 1 finished, 1 to go" in said
    assert (len(timed), len(stored()["timings"]), len(stored()["rows"])) == (2, 3, 3)
    assert [row["seeds"] for row in report_rows("sweep").values()] == ["1", "1", "1"]


def test_code_that_is_edited_during_a_search_chooses_nothing(command, monkeypatch):
    def edit_between(jobs, slots):
        yield from launchers.launch_in_process(jobs[:1])
        edit_layer()
        yield from launchers.launch_in_process(jobs[1:])

    monkeypatch.setattr(launchers, "launch_locally", edit_between)
    outcome = cli(*command, "--search", "optim.lr=0.01,0.02")
    assert (outcome.status, stored()["rows"]) == (1, {})
    assert "while the sweep was running, layer.py was edited" in outcome.err


def test_changed_data_is_named_and_refused_also_for_other_seeds_and_splits(command):
    succeed(*command)
    name = edit_a_label()
    for further in ([], ["seed=1"], ["seed=1", "data.test=0.3"]):
        outcome = cli(*command, *further)
        assert (outcome.status, outcome.out) == (2, "")
        assert "1 label was changed" in outcome.err
        assert Path(name).stem in outcome.err.partition("was changed")[2]
    assert len(list(Path("sweep").glob("*/config.yaml"))) == 1


def test_a_timing_is_not_reused_for_other_data(command, monkeypatch):
    timed = fake_step_times(monkeypatch, lambda _: 0.5)
    succeed(*command, "--seconds", "1")
    shutil.rmtree(next(Path("sweep").glob("folder-cde6*")))
    edit_a_label()
    succeed(*command, "--seconds", "1")
    assert len(timed) == 2


@pytest.mark.parametrize("name", ["cases.csv", "result.json"])
def test_a_damaged_file_is_named_and_mended(command, name):
    succeed(*command)
    (path,), before = Path("sweep").glob(f"*/{name}"), report_rows("sweep")["folder/cde6"]
    path.write_bytes(path.read_bytes()[:-40])
    assert succeed(*command, "--dry-run").out.startswith("damaged")
    said = succeed(*command).err
    assert f"{name} is damaged" in said
    assert "0 finished, 1 to go" in said
    assert report_rows("sweep")["folder/cde6"] == before
    assert succeed(*command, "--dry-run").out.startswith("finished")


def test_a_fallback_is_said_once_and_equal_time_is_not_claimed(command, monkeypatch):
    fake_step_times(monkeypatch, lambda _: 0.5)
    with using("reference"):
        outcome = succeed(*command, "model.layer=cnn,mine", "--seconds", "1", "--baseline", "cnn")
    assert outcome.err.count("fell back. The run uses the slow reference backend") == 1
    assert "training time" not in " ".join(outcome.out.split()).partition("Equal:")[2].partition(".")[0]
