"""Every registered task, and the one in examples/, goes through every command."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TINY, cli, result, save, succeed, vessels, write_class_folders, write_masks_folder
from sweep_support import run_jobs_here, skip_plots

import pdegcnn
from pdegcnn.common.plugins import load_files
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.inference.examples import examples
from pdegcnn.tasks.opening import open_task_data
from pdegcnn.tasks.registry import built_in_tasks, find_task

SMALL = [*TINY, "model.stem_width=2", "data.image_size=12", "data.images_per_epoch=8", "data.validation=0.25"]


def write_table(root):
    lines = ["image,bright,thin,count"]
    for index in range(16):
        save(f"{root}/{index}.png", vessels(index, 16)[0] // (2 - index % 2))
        lines.append(f"{index}.png,{index % 2},{index // 2 % 2},{2 + index % 5}")
    Path(root, "labels.csv").write_text("\n".join(lines))
    return Path(root, "labels.csv").resolve()


@pytest.fixture(params=[*(task.name for task in built_in_tasks()), "counting"])
def task(request):
    """A task, the keys that train it on the first of three datasets that it takes, and the options for its weights."""
    plugin = save_plugin()
    load_files([plugin])
    task = find_task(request.param)
    for root in (write_table("table"), write_class_folders("classes"), write_masks_folder("pairs", 12, 16)):
        try:
            open_task_data(task, DataSpec(kind="masks", root=str(root)), None)
        except pdegcnn.InputError:
            continue
        keys = [f"data.root={root}", f"task={task.name}", f"plugins=[{plugin}]"]
        return task, root, keys, ["--plugin", plugin]
    pytest.fail(f"{task.name} takes none of the datasets")


def save_plugin():
    Path("counting.py").write_text((ROOT / "examples" / "counting.py").read_text())
    return Path("counting.py").resolve()


def test_data_train_evaluate_predict_and_export(task):
    task, root, keys, plugin = task
    assert task.name in succeed("data", root, *keys[1:]).out
    succeed("train", "folder/unet", *SMALL, *keys, "keep=best", "out=run")
    record = result()
    assert (record["task"], record["headline"]) == (task.name, task.headline)
    assert record["higher_is_better"][task.headline] == task.higher_is_better[task.headline]

    scores = json.loads(succeed("evaluate", "run", "--json", "--cases", "again.csv", *plugin).out)["scores"]
    assert scores == pytest.approx(record["test"], abs=1e-5)
    cases = [row["case"] for row in csv.DictReader(Path("again.csv").read_text().splitlines())]
    example = examples(Path("run"), cases[:1], plugin[1:])[cases[0]]
    assert example.image.shape[2] == 3
    assert isinstance(example.predicted, np.ndarray if task.dense else str)

    image = save("new/a.png", vessels(99, 19)[0])
    succeed("predict", "run", image, "--out", "predicted", "--mirror", *plugin)
    assert [path.stem for path in Path("predicted").iterdir()] == ["a" if task.dense else "predictions"]
    if task.dense:
        assert pdegcnn.predict("run", image, plugins=plugin[1:]).shape[:2] == (19, 19)
    succeed("export", "run", "--out", "run.onnx", *plugin)


def test_sweep_and_report(task, monkeypatch):
    run_jobs_here(monkeypatch), skip_plots(monkeypatch)
    task, _, keys, _ = task
    command = ["sweep", "folder/unet", *SMALL, *keys, "seed=0,1", "model.stem_width=2,3", "out=sweep"]
    succeed(*command, "--baseline", "model.stem_width=2")
    rows = list(csv.DictReader(Path("sweep/report.csv").read_text("utf-8-sig").splitlines()))
    assert [row["seeds"] for row in rows] == ["2", "2"]
    assert any(row["difference"] for row in rows)


def test_a_target_of_another_sort_is_refused_with_the_task_that_takes_it():
    table = write_table("table")
    for index in range(6):
        save(f"signed/images/{index}.png", vessels(index)[0])
        save(f"signed/targets/{index}.tif", np.random.default_rng(index).uniform(-4, 6, (32, 32)).astype(np.float32))
    pairs = ["data.root=signed", "data.images=images", "data.labels=targets"]
    for config, keys, able in (
        ("folder/pde", pairs, "restoration"),
        ("folder/pde", [f"data.root={table}"], "multilabel"),
        ("folder/cde4", [f"data.root={table}"], "multilabel"),
        ("restore/pde", [f"data.root={table}"], "multilabel"),
    ):
        outcome = cli("train", config, *SMALL, *keys)
        assert (outcome.status, f"Try task={able}." in outcome.err) == (2, True), outcome.err
        succeed("train", config, *SMALL, *keys, f"task={able}")


def test_weights_of_a_plugins_task_name_the_plugin():
    keys = [f"data.root={write_table('table')}", "task=counting", f"plugins=[{save_plugin()}]", "out=run"]
    succeed("train", "folder/unet_classes", *SMALL, *keys)
    del pdegcnn.tasks.registry.TASKS["counting"]
    assert "There is no task 'counting'" in cli("predict", "run", "table/0.png", "--out", "out").err
    assert pdegcnn.load_model("run").spec.outputs == 1  # the network alone needs no task


def test_a_task_needs_a_headline_and_a_name_of_its_own():
    with pytest.raises(pdegcnn.InputError, match="headline = 'mae'"):
        pdegcnn.register_task("mine")(type("Mine", (pdegcnn.tasks.Task,), {}))
    with pytest.raises(pdegcnn.InputError, match="already taken"):
        pdegcnn.register_task("restoration")(type("Mine", (pdegcnn.tasks.Restoration,), {}))
