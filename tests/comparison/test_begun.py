"""A comparison that was begun keeps its networks, steps and folder when the task names other networks."""

import json
import shutil
from pathlib import Path

import pytest
from support import ROOT, TINY, cli, succeed, write_masks_folder
from sweep_support import fake_step_times, report_rows, run_jobs_here, skip_plots

from pdegcnn.common.schema import digest
from pdegcnn.comparison import budget
from pdegcnn.comparison.candidates import build_experiment
from pdegcnn.config.loading import load_config
from pdegcnn.tasks import Segmentation

RELEASED = ["folder/pde", "folder/gcnn", "folder/unet"]
LATER = ("folder/quick", "folder/gcnn", "folder/strided_unet")
KEYS = [key for key in TINY if not key.startswith("model.depth")]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    write_masks_folder("images/masks", 10)
    run_jobs_here(monkeypatch)
    skip_plots(monkeypatch)
    monkeypatch.setattr("pdegcnn.comparison.compare.draw_gallery", lambda *_: None)
    monkeypatch.setattr(Segmentation, "networks", {2: LATER})


def copy_released_comparison():
    """Copy it as if it had been made here. The data's path is part of the digests that name its runs and entries."""
    shutil.copytree(ROOT / "tests/released/v3/compared", "compared")
    stored = json.loads(Path("compared/terms.json").read_text())
    trial = {"scores": None, "trainer.check_val_every_n_epoch": 10**6, "trainer.limit_val_batches": None}
    renamed = {}
    for timing_key, (row_key, row) in zip(stored["timings"], stored["rows"].items(), strict=True):
        run = Path("compared", *row["runs"])
        text = (run / "config.yaml").read_text()
        (run / "config.yaml").write_text(text.replace("/data/images", str(Path("images").resolve())))
        config = load_config(run)
        renamed[run.name] = run.name[:-8] + config.fingerprint()
        renamed[timing_key] = config.fingerprint("steps", "optim.lr", "optim.weight_decay", "optim.gamma")
        renamed[row_key] = digest([config.fingerprint("steps"), row["seconds"], {}, trial])
        run.rename(run.with_name(renamed[run.name]))
    for listing in Path("compared").glob("*.json"):
        text = listing.read_text()
        for old, new in renamed.items():
            text = text.replace(old, new)
        listing.write_text(text)


def test_a_comparison_of_the_third_release_stays_finished(monkeypatch):
    copy_released_comparison()
    timed = fake_step_times(monkeypatch, lambda _: 1)
    outcome = succeed("compare", "images/masks", *KEYS, "seed=0", "optim.lr=0.01", "--minutes=2", "--out=compared")
    assert ("3 finished, 0 to go" in outcome.err, timed) == (True, [])
    steps = {name: row["steps"] for name, row in report_rows("compared").items()}
    assert steps == {"folder/pde": "1680", "folder/gcnn": "1794", "folder/unet": "1947"}


def test_the_default_folder_of_the_third_release_is_found(monkeypatch):
    def digest_anywhere(value, length):
        return digest(json.loads(json.dumps(value).replace(str(Path.cwd()), "")), length)

    monkeypatch.setattr("pdegcnn.config.spec.digest", digest_anywhere)
    folder = Path("runs/compare_masks_12191cd7")  # as that release named it, for data at /images/masks
    folder.mkdir(parents=True)
    shutil.copy(ROOT / "tests/released/v3/compared/terms.json", folder)
    found, other = (build_experiment("images/masks", [], minutes) for minutes in (20, 30))
    assert (found.configs, found.baseline, found.folder) == (RELEASED, "folder/unet", folder.resolve())
    assert other.configs == list(LATER)


def test_a_comparison_stores_its_networks_and_knows_its_data(monkeypatch):
    fake_step_times(monkeypatch, lambda _: 100)
    monkeypatch.setattr(budget, "FEWEST_STEPS", 1)
    command = ["compare", "images/masks", *KEYS, "seed=0", "optim.lr=0.01", "scores=[]", "--minutes=12", "--jobs=1"]
    succeed(*command)
    monkeypatch.setattr(Segmentation, "networks", {2: tuple(RELEASED)})
    assert "3 finished, 1 to go" in succeed(*command, "--with", "cnn").err
    (folder,) = Path("runs").iterdir()
    assert set(report_rows(folder)) == {*LATER, "cnn"}

    write_masks_folder("images/masks", 12)
    outcome = cli(*command)
    assert (outcome.status, "2 images were added" in outcome.err, outcome.out) == (2, True, "")
    write_masks_folder("images/masks", 30)  # of which a smaller share is held out, in another default folder
    assert "20 images were added" in cli(*command, "--minutes=1").err.partition("This is a new comparison")[0]


def test_a_released_comparison_takes_another_seed_on_the_same_split():
    """Its rules for drawing a split are not today's."""
    copy_released_comparison()
    stored = json.loads(Path("compared/terms.json").read_text())
    for timing in stored["timings"].values():
        timing["step"] = 15  # so that the new runs have two steps
    Path("compared/terms.json").write_text(json.dumps(stored))
    succeed("compare", "images/masks", *KEYS, "seed=1", "optim.lr=0.01", "--minutes=2", "--out=compared")
    identities = [json.loads(path.read_text())["data_identity"] for path in Path("compared").glob("*/result.json")]
    assert (len(identities), len(set(identities))) == (6, 1)
