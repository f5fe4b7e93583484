"""Scores for each case, as the tasks gather them and as cases.csv holds them."""

import csv
import json
import math
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import torch
from lightning import Trainer
from support import result, save_nifti, succeed, tubes
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.functional.classification import multiclass_cohen_kappa

import pdegcnn
from pdegcnn import InputError
from pdegcnn.common.plugins import load_files
from pdegcnn.scores import register_score
from pdegcnn.scores.naming import named_scores
from pdegcnn.scores.table import case_rows, read_cases, write_cases
from pdegcnn.tasks import Classification, Segmentation

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


def trainer():
    return Trainer(max_epochs=1, accelerator="cpu", enable_progress_bar=False, logger=False, enable_checkpointing=False)


def test_each_case_has_a_row_in_millimetres_and_the_pooled_scores_stay():
    target, found = torch.zeros(2, 3, 1, 8, 8)
    target[:2, 0, 2, 1:5], found[0, 0, 2, 1:5], found[1, 0, 5, 1:5], target[2] = 1, 1, 1, -1
    samples = [
        {"image": f - 0.5, "target": t, "spacing": torch.tensor([2, 1])} for f, t in zip(found, target, strict=True)
    ]
    parts = ["hd95", "iou", "torchmetrics.classification.BinaryRecall"]
    parts += [{"_target_": "torchmetrics.segmentation.MeanIoU", "num_classes": 2, "per_class": True}]
    task = Segmentation(nn.Identity(), scores=named_scores(parts))
    task.try_scores((4, 1, 48, 48))
    trainer().test(task, DataLoader(samples, batch_size=2), verbose=False)
    columns = ["dice", "hd95", "iou", "BinaryRecall", "MeanIoU(num_classes=2,per_class=true)/1"]
    assert [[case[column] for column in columns] for case in task.cases[:2]] == [[1, 0, 1, 1, 1], [0, 6, 0, 0, 0]]
    assert math.isnan(task.cases[2]["dice"])
    expected = {"iou": 1 / 3, "iou_mean": 0.5, "hd95": 3, "BinaryRecall": 0.5}
    assert {name: task.scores[name] for name in expected} == pytest.approx(expected)
    assert (task.directions["hd95"], task.directions["BinaryRecall"]) == (False, True)


def test_added_scores_wait_for_the_end_of_training():
    calls = []
    loader = DataLoader(TensorDataset(torch.randn(3, 1, 4, 4), torch.randint(2, (3, 4, 4))))
    task = Segmentation(nn.Conv2d(1, 1, 1), scores=[lambda predicted, label: calls.append(1) or 7])
    (fitted := trainer()).fit(task, loader, loader)
    assert (calls, task.cases) == ([], [])
    fitted.validate(task, loader, verbose=False)
    assert (len(calls), task.scores["<lambda>"]) == (3, 7)


def test_a_classifier_with_a_plugins_score_and_a_metric():
    Path("mine.py").write_text(
        "from pdegcnn.scores import register_score\n"
        "@register_score('doubt', higher_is_better=False, task='classification')\n"
        "def doubt(probabilities, label): return 1 - probabilities[label]"
    )
    load_files(["mine.py"])
    logits, target = torch.tensor([[2.0, 0, 0], [0, 1, 0], [0, 3, 0], [0, 0, 1]]), torch.tensor([0, 1, 2, 2])
    kappa = {"_target_": "torchmetrics.CohenKappa", "task": "multiclass", "num_classes": 3}
    task = Classification(nn.Identity(), classes=["a", "b", "c"], scores=named_scores(["doubt", kappa]))
    task.try_scores((2, 3))
    trainer().test(task, DataLoader(TensorDataset(logits, target), batch_size=3), verbose=False)
    assert [(c["label"], c["predicted"], c["error"]) for c in task.cases[1:3]] == [("b", "b", 0), ("c", "b", 1)]
    assert task.scores["doubt"] == pytest.approx(1 - logits.softmax(1)[range(4), target].mean().item())
    expected = multiclass_cohen_kappa(logits, target, 3).item()
    assert task.scores["CohenKappa(task=multiclass,num_classes=3)"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (["hd59"], "Did you mean 'hd95'"),
        (["nsd", "nsd"], "nsd twice"),
        ([{"_target_": "nsd", "tolerence": 2}], "Did you mean 'tolerance'"),
        ([{"_target_": "nsd", "tolerance": -1}], "at least 0"),
        (["torchmetrics.Accuracy"], "cannot be built"),
        ([{"_target_": "torchmetrics.classification.MulticlassRecall", "num_classes": 5}], "MulticlassRecall.* fails"),
        ([lambda predicted, label: 1 / int(label.sum())], "ZeroDivisionError"),
        ([lambda predicted, label: (1, 2)], "gives 2 numbers"),
        ([3], "must be a name"),
    ],
)
def test_a_bad_score_is_refused_before_training(parts, message):
    with pytest.raises(InputError, match=message):
        Segmentation(nn.Identity(), scores=named_scores(parts)).try_scores((2, 1, 16, 16))


def test_a_name_is_for_one_score_and_one_task_and_a_checkpoint_names_no_code():
    with pytest.raises(InputError, match="is for segmentation"):
        Classification(nn.Identity(), scores=["hd95"])
    with pytest.raises(InputError, match="short names"):
        Segmentation(nn.Identity(), scores=["os.getcwd"])
    for name in ("dice", "betti0", "error", "case"):
        with pytest.raises(InputError, match="already taken"):
            register_score(name, higher_is_better=True)(max)


def test_the_table_keeps_names_as_text_and_every_digit():
    data = SimpleNamespace(
        scored={}, cases={"test": [SimpleNamespace(id=name, group="007") for name in ("1e3", 'é, "b".png')]}
    )
    rows = case_rows(data, "test", [{"label": "01", "dice": 1 / 3}, {"label": "nan", "dice": math.nan}])
    write_cases(Path("cases.csv"), rows)
    first, second = read_cases(Path("cases.csv"))
    assert first == {"split": "test", "case": "1e3", "group": "007", "label": "01", "dice": 1 / 3}
    assert (second["case"], second["label"], math.isnan(second["dice"])) == ('é, "b".png', "nan", True)
    assert case_rows(object(), "test", [{}]) == [{"split": "test", "case": "test/0", "group": "test/0"}]
    for text in ("", "a,b\n", "split,case,group,dice\ntest,a\n", "split,case,group,dice\ntest,a,a,high\n"):
        Path("cases.csv").write_text(text)
        with pytest.raises(InputError, match="cases.csv is damaged"):
            read_cases(Path("cases.csv"))


@pytest.mark.filterwarnings("ignore")
def test_a_run_scores_regions_in_millimetres_as_monai_scores_the_files():
    """The file's axes are in another order than ours, and the network sees cubes."""
    metrics, sides = pytest.importorskip("monai.metrics"), [0.8, 1.1, 2.5]
    affine = np.diag([*sides, 1])[[2, 0, 1, 3]]
    for index in range(3):
        image, label = tubes(index, (14, 12, 8))
        save_nifti(f"set/imagesTr/c{index}_0000.nii.gz", image, affine)
        save_nifti(f"set/labelsTr/c{index}.nii.gz", (label > 0) * np.uint8(1 + (np.arange(8) > 3)), affine)
    description = {"channel_names": {"0": "MR"}, "file_ending": ".nii.gz", "regions_class_order": [1, 2]}
    Path("set/dataset.json").write_text(
        json.dumps(description | {"labels": {"background": 0, "whole": [1, 2], "core": 2}})
    )
    keys = ["model.width=2", "model.depth=3", "data.patch_size=8", "data.patches_per_epoch=4", "trainer.max_epochs=1"]
    run = pdegcnn.train("volume/cnn6", *keys, "data.root=set", "data.folds=3", "scores=[hd95,nsd]", "out=run")

    (row,) = read_cases(Path("run/cases.csv"))
    label = nibabel.load(Path("set/labelsTr", Path(row["case"]).name.replace("_0000", ""))).get_fdata()
    pair = [
        torch.from_numpy(mask > 0)[None, None] for mask in (pdegcnn.predict("run", Path("set", row["case"])), label)
    ]
    assert row["hd95/whole"] == pytest.approx(
        metrics.compute_hausdorff_distance(*pair, percentile=95, spacing=sides).item()
    )
    assert row["nsd/whole"] == pytest.approx(metrics.compute_surface_dice(*pair, [1], spacing=sides).item())
    assert (
        0
        < row["dice/whole"]
        == run.scores["validation/dice/whole"]
        == pytest.approx(metrics.compute_dice(*pair).item())
    )
    assert json.loads(succeed("evaluate", "run", "--json").out)["scores"] == result()["validation"]


def test_text_that_a_spreadsheet_would_run_stays_text():
    names = ["=1+1", "-2", "@a", "'=1", "'plain", " +x"]
    rows = [{"split": "test", "case": name, "group": name, "label": name, "=score": -1.5} for name in names]
    write_cases(Path("cases.csv"), rows)
    assert read_cases(Path("cases.csv")) == rows
    heading, *lines = csv.reader(Path("cases.csv").read_text().splitlines())
    assert not [cell for line in lines for cell in (*heading, *line[:4]) if cell.lstrip()[0] in "=+-@"]


def test_a_blank_answer_gains_nothing_from_empty_masks():
    target = torch.zeros(4, 1, 8, 8)
    target[0, 0, :4] = 1
    trained = target * 2 - 1
    trained[0, 0, 0], trained[1, 0, 0, 0] = -1, 1
    found = {}
    for name, logits in (("blank", -torch.ones_like(target)), ("trained", trained)):
        task = Segmentation(nn.Identity(), scores=["nsd"])
        trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        trainer.test(task, DataLoader(TensorDataset(logits, target)), verbose=False)
        found[name] = [task.scores[score] for score in ("dice_mean", "false_alarm")]
        assert [math.isnan(case["dice"]) for case in task.cases] == [False, True, True, True]
        assert (task.scores["nsd"] > 0, task.units) == (name == "trained", {"hd95": "px"})
    assert found == {"blank": [0, 0], "trained": pytest.approx([6 / 7, 1 / 3])}
