"""What earlier releases stored, and what was written against them, still works. record.py made the files."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
from support import (
    TINY,
    python,
    result,
    succeed,
    write_class_folders,
    write_masks_folder,
    write_patients,
    write_volumes_folder,
)

from pdegcnn import load_model
from pdegcnn.config.loading import load_config

HERE = Path(__file__).parent
SYNTHETIC = ["synthetic/cde6", *TINY, "data.validation=0.1", "wandb.mode=disabled"]
# In double precision and without dropout, so that any processor and any build of torch take the same path.
LONGER = [*SYNTHETIC, "trainer.max_epochs=6", "trainer.precision=64-true", "model.dropout=0"]
SLICES = ["folder/tuned", *LONGER[1:], "model.layer=cnn", "model.pooling=[1]", "data.validation=0.2", "keep=best"]


def only(*versions):
    return pytest.mark.parametrize("_stored", versions, indirect=True)


@pytest.fixture(autouse=True, params=["v1", "v2", "v3"])
def _stored(_isolated, request):
    """With the data's folder where this test will write it."""
    shutil.copytree(HERE / request.param, ".", dirs_exist_ok=True)
    for config in Path().rglob("config.yaml"):
        config.write_text(config.read_text().replace("/data/images", str(Path("images").resolve())))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


@only("v1")
def test_a_program_for_the_first_release():
    outcome = python(HERE / "program.py", "finished")
    assert (outcome.status, outcome.out) == (0, "True\n"), outcome.err


@pytest.mark.parametrize("name", ["finished", "classes"])
def test_weights_give_the_logits_that_they_gave(name):
    images = torch.linspace(0, 40, 3 * 32 * 32).sin().abs().view(1, 3, 32, 32)
    expected = json.loads(Path("logits.json").read_text())[name]
    network = load_model(name)
    assert network(images[:, : network.spec.in_channels]).flatten()[::37].tolist() == pytest.approx(expected, abs=1e-4)


def test_a_finished_run_is_recognised_scored_and_left_alone():
    before = contents("finished")
    assert "already finished" in succeed("train", *LONGER, "out=finished").err
    scores = json.loads(succeed("evaluate", "finished", "--json").out)["scores"]
    assert {name: scores[name] for name in result("finished")["test"]} == pytest.approx(
        result("finished")["test"], abs=1e-3
    )
    assert contents("finished") == before


def assert_same_run(folder, stored):
    found, expected = (safetensors.torch.load_file(f"{name}/weights.safetensors") for name in (folder, stored))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
    for key in ("epoch", "step", "lr", "loss"):
        rows, wanted = ([row[key] for row in result(name)["history"]] for name in (folder, stored))
        assert rows == pytest.approx(wanted, rel=1e-6)


def test_an_interrupted_run_ends_where_the_release_ended_it():
    assert "Resuming" in succeed("train", *LONGER, "out=interrupted").err
    assert_same_run("interrupted", "finished")


def test_a_stored_config_repeats_its_run():
    """A CNN's, since a PDE network starts on a kink, where the processor's rounding picks the first step."""
    succeed("train", "cnn/config.yaml", "out=repeated")
    assert_same_run("repeated", "cnn")


def test_a_sweep_is_recognised_extended_and_reported():
    command = ["sweep", *SYNTHETIC, "out=sweep"]
    assert "2 finished, 0 to go" in succeed(*command, "model.layer=cde,cnn").err
    assert "1 finished, 1 to go" in succeed(*command, "model.layer=cde", "seed=0,1").err
    rows = csv.DictReader(Path("sweep/report.csv").read_text("utf-8-sig").splitlines())
    assert sorted(row["seeds"] for row in rows) == ["1", "2"]  # the old and the new seed share a row


def assert_scored_as_stored(name):
    for split in ("validation", "test"):
        if stored := result(name)[split]:
            scores = json.loads(succeed("evaluate", name, "--json", "--split", split).out)["scores"]
            assert {key: scores[key] for key in stored} == pytest.approx(stored, abs=1e-3)


@pytest.mark.parametrize(("name", "config"), [("masks", "folder/cde6"), ("classes", "folder/cde4")])
def test_a_run_on_a_folder_reads_and_splits_it_as_it_did(name, config):
    root = write_masks_folder("images/masks", 10) if name == "masks" else write_class_folders("images/classes")
    assert_scored_as_stored(name)
    assert "already finished" in succeed("train", config, *TINY, f"data.root={root}", f"out={name}").err


@only("v2", "v3")
def test_a_run_on_volumes_reads_and_splits_them_as_it_did():
    write_volumes_folder("images/volumes", 6)
    assert_scored_as_stored("volumes")


@only("v2")
def test_a_run_that_divided_its_patients_keeps_its_split_and_says_so():
    command = [*SLICES, f"data.root={write_patients('images/patients')}"]
    (stored,) = Path("slices").glob("folder-tuned*")
    stored = stored.rename(f"slices/tuned_seed=0_{load_config(stored).fingerprint()}")  # for the data's new path
    assert_scored_as_stored(stored)
    outcome = succeed("sweep", *command, "out=slices")
    assert "1 finished, 0 to go" in outcome.err
    assert "on both sides of its split" in " ".join(outcome.out.split())
    outcome = succeed("train", *command, "out=slices_interrupted")
    assert "Resuming" in outcome.err
    assert "Warning" in outcome.err.partition("patient")[0].splitlines()[-1]
    assert_same_run("slices_interrupted", stored)
    assert "Warning" in succeed("train", *command, f"out={stored}").err.partition("already finished")[0]


@only("v1")
@pytest.mark.parametrize(("folder", "warned"), [("test", False), ("test_data", True)])
def test_a_run_that_pooled_a_users_test_images_says_so(folder, warned):
    write_masks_folder("images/masks/train", 4), write_masks_folder(f"images/masks/{folder}", 2, size=24)
    assert ("did not recognise the dataset's test split" in succeed("evaluate", "masks").err) == warned


def moved(sweep):
    """Rename a sweep's runs for the data's new path, which is part of their fingerprints."""
    for run in sorted(Path(sweep).glob("*_seed=*")):
        new = f"{run.name[:-8]}{load_config(run).fingerprint()}"
        for listing in Path(sweep).glob("*.json"):
            listing.write_text(listing.read_text().replace(run.name, new))
        run.rename(run.with_name(new))


@only("v3")
def test_a_run_with_groups_and_a_best_epoch_resumes():
    command = [*SLICES, f"data.root={write_patients('images/patients')}"]
    (stored,) = Path("slices").glob("folder-tuned*")
    assert "Resuming" in succeed("train", *command, "out=slices_interrupted").err
    assert_same_run("slices_interrupted", stored)


@only("v3")
def test_a_sweep_in_equal_time_keeps_its_steps_and_its_search():
    before = contents("timed/search")
    assert "2 finished, 0 to go" in succeed("sweep", "timed.yaml", *SYNTHETIC[1:], "out=timed").err
    assert contents("timed/search") == before


@only("v3")
def test_folds_are_recognised_and_averaged():
    keys = [*TINY, "wandb.mode=disabled", f"data.root={write_masks_folder('images/masks', 10)}", "scores=[hd95]"]
    moved("folds")
    outcome = succeed("sweep", "folder/cde6", *keys, "data.folds=2", "data.fold=0,1", "out=folds")
    assert "2 finished, 0 to go" in outcome.err
    assert json.loads(succeed("evaluate", "folds", "--split", "validation", "--json").out)["runs"] == 2


@only("v3")
def test_a_comparison_is_reported():
    succeed("report", "compared")
    rows = list(csv.DictReader(Path("compared/report.csv").read_text("utf-8-sig").splitlines()))
    assert {row["network"]: row["baseline"] for row in rows}["folder/pde"] == "folder/unet"


@only("v3")
def test_a_run_of_a_plugin_has_no_digest_and_stays_finished():
    Path("images").mkdir()
    Path("images/layer.py").write_text(runpy.run_path(str(HERE / "record.py"))["PLUGIN"])
    command = ["train", *SYNTHETIC, "plugins=[images/layer.py]", "model.layer=pointwise", "out=plugin"]
    assert "already finished" in succeed(*command).err
    assert load_model("plugin", ["images/layer.py"]).spec.layer == "pointwise"


@only("v3")
def test_a_program_for_the_third_release():
    write_masks_folder("images/masks", 10), write_class_folders("images/classes")
    runpy.run_path(str(HERE / "program3.py"))
