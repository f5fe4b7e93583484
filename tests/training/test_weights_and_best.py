"""Starting from trained weights, and ending with the best ones."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from PIL import Image
from support import TINY, cli, result, save, succeed, weights, write_class_folders, write_masks_folder

from pdegcnn import load_model

STILL = ["optim.lr=1e-30", "trainer.max_epochs=1"]
SPOIL = """
import lightning

class Spoil(lightning.Callback):
    def on_train_epoch_start(self, trainer, task):
        if trainer.current_epoch == 2:
            task.network.head[1].weight.data *= -1
"""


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
    Path("mine.py").write_text(SPOIL)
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


@pytest.mark.parametrize(("keep", "best"), [("loss", min), ("auc", max), ("hd95", min), ("iou_mean", max)])
def test_any_metric_can_choose_the_epoch(command, keep, best):
    keys = ["model.layer=cnn", "optim.lr=0.3", "trainer.max_epochs=5", "scores=[hd95,iou]", f"keep={keep}", "out=run"]
    succeed(*command, *keys)
    record = result()
    curve = {row["epoch"]: row[f"validation/{keep}"] for row in record["history"] if f"validation/{keep}" in row}
    assert len(set(curve.values())) > 1
    assert (record["kept_epoch"], record["kept_by"]) == (best(curve, key=curve.get), f"validation/{keep}")
    assert keep == "loss" or record["validation"][keep] == best(curve.values())


def test_one_class_can_choose_the_epoch_and_an_unknown_metric_is_refused(command):
    for path in Path("data/masks").iterdir():
        mask = np.array(Image.open(path)) // 255
        mask[:10] *= 2
        save(path, mask)
    command += ["model.layer=cnn", "data.class_names=[background,liver,tumour]", "out=run"]
    for keep, advice in (("dice/lever", "'dice/liver'"), ("cldice", "scores=[...]"), ("bset", "'best'")):
        outcome = cli(*command, f"keep={keep}")
        assert (outcome.status, Path("run").exists()) == (2, False)
        assert advice in outcome.err
    succeed(*command, "keep=dice/liver")
    assert result()["validation"]["dice/liver"] == max(row["validation/dice/liver"] for row in result()["history"])


def test_a_metric_that_is_never_defined_keeps_the_last_epoch(command):
    Path("mine.py").write_text(
        "import pdegcnn\npdegcnn.register_score('never', higher_is_better=True)(lambda found, label: float('nan'))"
    )
    outcome = succeed(*command, "plugins=[mine.py]", "scores=[never]", "keep=never", "out=run")
    assert "this validation has no never" in outcome.err
    assert (result()["kept_epoch"], result()["kept_by"]) == (2, None)


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="new in Lightning 2.6")
@pytest.mark.parametrize("keep", ["auc", "last"])
def test_averaged_weights_are_saved_as_they_were_scored(command, keep):
    Path("mine.py").write_text(SPOIL)
    averaging = "{_target_: lightning.pytorch.callbacks.EMAWeightAveraging, decay: 0.5}"
    command += ["model.layer=cnn", "trainer.max_epochs=3", f"trainer.callbacks=[mine.Spoil,{averaging}]", "out=run"]
    succeed(*command, f"keep={keep}")
    record, saved = result(), weights("run")
    assert (record["kept_epoch"] == 3) == (keep == "last")
    scored = record["history"][record["kept_epoch"] - 1]["validation/auc"]
    evaluated = json.loads(succeed("evaluate", "run", "--json", "--split", "validation").out)["scores"]
    assert evaluated["auc"] == record["validation"]["auc"] == scored

    Path("run/result.json").unlink()  # as if it had been stopped after its last checkpoint
    succeed(*command, f"keep={keep}")
    assert weights("run") == saved
