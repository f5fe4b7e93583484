"""`compare` on every task but the two of test_compare.py, and on a plugin's."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, TINY, cli, save, vessels
from sweep_support import fake_step_times, report_rows, run_jobs_here, skip_plots

from pdegcnn.comparison import budget
from pdegcnn.comparison.api import compare
from pdegcnn.comparison.candidates import build_experiment, points_of
from pdegcnn.tasks.registry import find_task

SMALL = [key for key in TINY if not key.startswith("model.depth")]
SMALL += ["model.stem_width=2", "optim.optimizer=adam", "optim.lr=0.01", "data.groups=none"]
ARCHITECTURE = """
import pdegcnn, torch

@pdegcnn.register_architecture("flat")
def flat(in_channels, out_channels, layer):
    return torch.nn.Conv2d(in_channels, out_channels, 1)
"""


@pytest.fixture(autouse=True)
def _data():
    lines = ["image,bright,thin"]
    for index in range(16):
        save(f"data/{index}.png", vessels(index, 16)[0] // (2 - index % 2))
        lines.append(f"{index}.png,{index % 2},{index // 2 % 2}")
    Path("labels.csv").write_text("\n".join(lines).replace("\n", "\ndata/"))
    Path("counts.csv").write_text("\n".join(["image,count", *(f"data/{i}.png,{2 + i % 5}" for i in range(16))]))


@pytest.mark.parametrize(
    ("source", "keys", "plugins"),
    [
        ("data", {"task": "restoration", "data.noise": 25}, []),
        ("labels.csv", {"task": "multilabel", "data.image_size": 12, "data.images_per_epoch": 8}, []),
        ("counts.csv", {"task": "counting", "data.image_size": 12, "data.images_per_epoch": 8}, ["counting.py"]),
    ],
    ids=["restoration", "multilabel", "plugin"],
)
def test_a_task_brings_its_networks_its_headline_and_its_figure(monkeypatch, source, keys, plugins):
    run_jobs_here(monkeypatch)
    skip_plots(monkeypatch)
    fake_step_times(monkeypatch, lambda _: 100)
    monkeypatch.setattr(budget, "FEWEST_STEPS", 1)
    Path("counting.py").write_text((ROOT / "examples/counting.py").read_text())
    results = compare(Path(source), *SMALL, keys, {"seed": 0}, minutes=12, out="out", plugins=plugins, jobs=1)

    task = find_task(keys["task"])
    assert sorted(results.runs["name"]) == sorted(task.networks[2])
    assert results.runs[f"test/{task.headline}"].notna().all()
    assert {row["baseline"] for row in report_rows("out").values()} == {task.networks[2][-1]}
    assert np.array(Image.open("out/cases.png").convert("L")).std() > 20


def test_targets_of_another_task_are_refused_with_its_name():
    outcome = cli("compare", "labels.csv")
    assert (outcome.status, "task=multilabel" in outcome.err) == (2, True), outcome.err


def test_an_architecture_joins_as_a_layer_does():
    Path("mine.py").write_text(ARCHITECTURE)
    experiment = build_experiment("data", ["task=restoration", "data.noise=25"], 20, ["strided", "cde"], ["mine.py"])
    first, _, _, *added = (point.config for point in points_of(experiment))
    assert [(config.name, config.model.architecture_name, config.model.layer) for config in added] == [
        ("strided", "strided", first.model.layer),
        ("cde", first.model.architecture_name, "cde"),
        ("flat", "flat", first.model.layer),
    ]
    assert (first.plugins, len(added[-1].plugins)) == ([], 1)
