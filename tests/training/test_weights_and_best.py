"""Starting from trained weights, and ending with the best ones."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support import TINY, cli, result, succeed, write_class_folders, write_masks_folder

from pdegcnn import load_model

STILL = ["optim.lr=1e-30", "trainer.max_epochs=1"]


@pytest.fixture
def command():
    return ["train", "folder/cde6", *TINY, f"data.root={write_masks_folder('data', 6, size=20)}"]


def changed(first, second):
    before, after = (dict(load_model(name).named_parameters()) for name in (first, second))
    same = {name for name in after if before[name].shape == after[name].shape}
    return sorted(name for name in after if name not in same or not torch.allclose(before[name], after[name]))


def test_a_finished_run_is_trained_further_without_harm(command, tmp_path):
    succeed(*command, "out=first", "seed=1")
    before = {path: path.read_bytes() for path in Path("first").rglob("*") if path.is_file()}
    succeed("train", "first", "weights=first", "out=second", *STILL)
    assert changed("first", "second") == []
    assert result("second")["config"]["weights"].startswith("first@")
    assert str(tmp_path) not in json.dumps(result("second"))
    assert "weights was null and is now" in cli("train", "first", "weights=first", "out=first").err
    assert before == {path: path.read_bytes() for path in Path("first").rglob("*") if path.is_file()}

    Path("second/result.json").unlink()
    shutil.rmtree("first")  # a resumed run has no more need of it
    assert "Resuming" in succeed("train", "second/config.yaml", "out=second").err


def test_other_channels_get_a_new_stem_and_other_settings_a_note(command):
    succeed(*command, "out=first", "seed=1")
    outcome = succeed(*command, "weights=first", "model.in_channels=1", "model.alpha=0.7", "out=second", *STILL)
    assert {name.split(".")[0] for name in changed("first", "second")} == {"stem"}
    for note in ("The stem is new: the weights take 3 channels, and not 1.", "other settings: model.alpha=0.65."):
        assert note in outcome.err
        assert note in " ".join(result("second")["notes"])


def test_other_classes_get_a_new_head_even_if_there_are_as_many():
    command = ["train", "folder/cde4", *TINY, f"data.root={write_class_folders('data')}"]
    succeed(*command, "out=first", "seed=1")
    Path("data/dark").rename("data/pitch")
    assert "The head is new" in succeed(*command, "weights=first", "out=second", *STILL).err
    assert changed("first", "second") == ["head.4.bias", "head.4.weight"]


def test_weights_of_another_shape_are_refused_with_the_settings_that_would_fit(command):
    for arguments in (command, ["sweep", *command[1:]]):
        outcome = cli(*arguments, "weights=drive/cde12", "out=run")
        assert (outcome.status, Path("run").exists()) == (2, False)
        assert "They were trained with model.depth=12 model.width=10" in outcome.err


def test_the_best_epoch_is_kept_scored_and_declared(command):
    Path("mine.py").write_text(
        "import lightning\n"
        "class Spoil(lightning.Callback):\n"
        "    def on_train_epoch_start(self, trainer, task):\n"
        "        if trainer.current_epoch == 2:\n"
        "            task.network.head[1].weight.data *= -1\n"
    )
    outcome = succeed(
        *command, "keep=best", "trainer.max_epochs=3", "trainer.callbacks=[mine.Spoil]", "plugins=[mine.py]", "out=run"
    )
    record = result("run")
    scores = [row["validation/dice"] for row in record["history"]]
    assert record["validation"]["dice"] == max(scores) > scores[-1]
    assert (record["kept_epoch"], record["kept_by"]) == (scores.index(max(scores)) + 1, "validation/dice")
    assert json.loads(succeed("evaluate", "run", "--json").out)["scores"] == record["test"]
    assert f"Kept epoch {record['kept_epoch']} of 3" in outcome.out
    assert "kept the best epoch by validation/dice" in succeed("report", "run").out
