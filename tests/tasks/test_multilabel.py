import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TINY, cli, result, save, succeed

import pdegcnn
from pdegcnn.scores.auc import auc, auc_by_case
from pdegcnn.tasks import Multilabel

KEYS = ["folder/unet_classes", *TINY, "task=multilabel", "data.image_size=8", "model.pooling=[]", "data.augment=null"]
LEARNING = [*KEYS, "model.width=6", "model.final_width=6", "data.batch_size=16", "steps=120", "data.test=0.4"]


def sample(index):
    """The first label is a red image, and the second a blue one."""
    labels = [index % 2, index // 2 % 2]
    pixels = np.random.default_rng(index).integers(0, 60, (8, 8, 3)) + 150 * np.array([labels[0], 0, labels[1]])
    return pixels.astype(np.uint8), labels


def write_table(name="labels.csv", heading="image,red,age,blue", order=(0, 1), first=0):
    lines = [heading]
    for index in range(first, first + 40):
        pixels, labels = sample(index)
        lines.append(f"{save(f'images/{index}.png', pixels)},{labels[order[0]]},{30 + index},{labels[order[1]]}")
    Path(name).write_text("\n".join(lines))
    return name


def test_each_label_has_an_auc_and_one_without_positives_has_none():
    task = Multilabel(torch.nn.Identity(), classes=["a", "b", "never"])
    logits = torch.tensor([[40.0, 1, 0], [50, 2, 1], [60, 3, 2], [45, 4, 3]])
    targets = torch.tensor([[0.0, 1, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    expected = {"auc": (1 + 2 / 3) / 2, "auc/a": 1, "auc/b": 2 / 3, "auc/never": np.nan}
    assert task.score_split(logits, targets) == pytest.approx(expected, nan_ok=True)


def test_labels_go_by_their_names():
    assert "not targets: age" in succeed("train", *LEARNING, f"data.root={write_table()}", "out=run").err
    assert [result()["test"][name] for name in ("auc", "auc/red", "auc/blue")] == [1, 1, 1]
    swapped = write_table("swapped.csv", "image,blue,age,red", (1, 0), first=100)
    assert json.loads(succeed("evaluate", "run", f"data.root={swapped}", "--json").out)["scores"]["auc"] > 0.95
    assert "no column for the labels" in cli("evaluate", "run", f"data.root={write_table('o.csv', 'image,a,b,c')}").err

    assert [pdegcnn.predict("run", sample(index)[0]) for index in range(4)] == [[], ["red"], ["blue"], ["red", "blue"]]
    assert pdegcnn.predict("run", sample(0)[0], threshold=1e-9) == ["red", "blue"]
    succeed("predict", "run", "images/3.png", "--out", "out")
    (row,) = csv.DictReader(Path("out/predictions.csv").read_text().splitlines())
    assert (list(row), row["labels"]) == (["file", "labels", "p(red)", "p(blue)"], "red; blue")


def test_medmnists_files():
    images, labels = map(np.array, zip(*map(sample, range(60)), strict=True))
    parts = {"train": slice(40), "val": slice(40, 48), "test": slice(48, 60)}
    arrays = {f"{split}_images": images[part] for split, part in parts.items()}
    np.savez("chest.npz", **arrays, **{f"{split}_labels": labels[part] for split, part in parts.items()})
    succeed("train", *LEARNING, "data.root=chest.npz", "out=run")
    assert [result()["test"][name] for name in ("auc/0", "auc/1")] == [1, 1]


@pytest.mark.parametrize("cell", ["", "-1", "2"])
def test_a_cell_that_is_neither_0_nor_1_is_named(cell):
    table = Path(write_table())
    table.write_text(table.read_text().replace("images/5.png,1,", f"images/5.png,{cell},"))
    outcome = cli("train", *KEYS, f"data.root={table}")
    assert outcome.status == 2
    assert f"images/5.png: The column red has '{cell}'" in outcome.err


def test_the_cases_shares_of_the_auc_have_its_mean_and_its_variance():
    positive, areas, variances = torch.arange(120) < 30, [], []
    for _ in range(300):
        logits = (torch.randn(120) + positive).round(decimals=1)  # with ties
        by_case = auc_by_case(logits, positive)
        pairs = (logits[positive, None] - logits[~positive]).sign().add(1).div(2)
        assert float(by_case.mean()) == pytest.approx(float(pairs.mean())) == float(auc(logits, positive))
        areas.append(float(by_case.mean()))
        variances.append(float(by_case.var()) / 120)
    assert np.mean(variances) == pytest.approx(np.var(areas), rel=0.2)
