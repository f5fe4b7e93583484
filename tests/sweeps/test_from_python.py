import multiprocessing
import os
import random
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TINY, cli, python, succeed, write_masks_folder
from sweep_support import fake_step_times, run_jobs_here, skip_plots

from pdegcnn import InputError
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.sweeps import grid
from pdegcnn.sweeps.api import sweep

LAYER = """
import pdegcnn, torch

@pdegcnn.register_layer("{name}", "r2")
def pointwise(in_channels, out_channels):
    return torch.nn.Conv2d(in_channels, out_channels, 1)
"""


@pytest.fixture
def keys(monkeypatch):
    skip_plots(monkeypatch)
    return {"data": {"root": Path(write_masks_folder("data"))}, "model.layer": "cnn"}


def process_state():
    generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    settings = list(warnings.filters), torch.get_num_threads(), multiprocessing.get_start_method(allow_none=True)
    return generators, settings, dict(os.environ), Path.cwd()


def test_a_layer_of_this_process_alone_is_timed_searched_and_trained_here(keys, monkeypatch, capsys):
    exec(LAYER.format(name="cell"), {"__name__": "__main__"})
    monkeypatch.setattr("pdegcnn.sweeps.step_timing._SECONDS", 0)
    monkeypatch.setattr("pdegcnn.sweeps.step_timing.step_seconds", lambda rounds: [0.25])
    options = {"grid": {"seed": np.arange(2)}, "seconds": 1, "search": {"optim.lr": (0.01, 0.02)}, "out": Path("out")}
    before = process_state()
    results = sweep("folder/cde6", *TINY, keys, "model.layer=cell", **options, jobs=2)
    assert process_state() == before
    assert (sorted(results.runs["seed"]), set(results.runs["steps"])) == ([0, 1], {4})
    assert "The layer 'cell' exists only in this process" in capsys.readouterr().err
    assert "Training folder/cde6" in next(Path("out/jobs").glob("folder*.log")).read_text()
    with pytest.raises(InputError, match="a SLURM job would not find it"):
        sweep("folder/cde6", *TINY, keys, "model.layer=cell", slurm={"partition": "gpu"})


def test_a_script_without_a_main_guard_sweeps_a_layer_that_it_imported():
    Path("lab").mkdir()
    Path("lab/layers.py").write_text(LAYER.format(name="imported"))
    script = f"""
        import multiprocessing, os, pathlib, layers, pdegcnn.reports.report
        from pdegcnn.sweeps.api import sweep

        print("started")
        pdegcnn.reports.report.make_plots = lambda rows: []
        results = sweep("synthetic/cnn6", *{TINY}, "model.layer=imported", out="out")
        print(len(results.runs), multiprocessing.forkserver._forkserver._forkserver_pid)
        multiprocessing.set_start_method("spawn")
    """
    Path("lab/script.py").write_text(textwrap.dedent(script))
    outcome = python("lab/script.py")
    assert outcome.status == 0, outcome.err
    assert (outcome.out.count("started"), outcome.out.splitlines()[-1]) == (1, "1 None")
    assert "only in this process" not in outcome.err


def test_dicts_strings_and_a_grid_give_the_commands_runs(keys, capsys):
    axes = {"model.depth": range(3, 5), "model.dropout_after": [[1], []]}
    assert sweep(["folder/cde6", "folder/unet"], *TINY, keys, {"seed": [0, 1]}, grid=axes, dry_run=True) is None
    user_keys = [
        *TINY,
        "data.root=data",
        "model.layer=cnn",
        "seed=0,1",
        "model.depth=3,4",
        "model.dropout_after=[1],[]",
    ]
    assert capsys.readouterr().out == succeed("sweep", "folder/cde6,folder/unet", *user_keys, "--dry-run").out


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ([], {"grid": {"model.depth": 4}}, "model.depth must be a list"),
        ([], {"grid": {"model.depth": []}}, "at least one value"),
        ([], {"search": {"seed": [0, 1]}}, "cannot be searched for"),
        ([], {"jobs": 0}, "jobs must be a whole number"),
        ([["seed=1"]], {}, "must be a string such as"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(keys, overrides, options, message):
    with pytest.raises(InputError, match=message):
        sweep("folder/cde6", *TINY, keys, *overrides, **options)
    assert not Path("runs").exists()


def test_each_sweep_has_a_wandb_group_of_its_own_which_it_keeps(keys, monkeypatch):
    run_jobs_here(monkeypatch)
    fake_step_times(monkeypatch, lambda _: 1)

    def groups(out, *overrides, **options):
        sweep("folder/cde6", *TINY, keys, *overrides, out=out, seconds=1, **options)
        return {read_yaml(path)["wandb"]["group"] for path in Path(out).rglob("config.yaml")}

    (first,), (second,) = groups("a/alpha", search={"optim.lr": [0.1]}), groups("b/alpha")
    assert first != second
    assert first.startswith("alpha-")
    Path("b").rename("moved")
    assert groups("moved/alpha", "seed=0,1") == {second}
    assert groups("c", "wandb.group=mine") == {"mine"}


def test_the_working_folders_experiments_come_first():
    Path("experiments").mkdir()
    Path("experiments/alpha.yaml").write_text("description: Mine.\nconfigs: [synthetic/cnn6]")
    Path("experiments/new.yaml").write_text("description: Another.\nconfigs: [synthetic/cde6]")
    Path("experiments/depth.yaml").write_text("defaults: [of, another, tool]")
    Path("experiments/broken.yaml").write_text("configs: 3")
    assert [grid.read_experiment(name).configs for name in ("alpha", "new")] == [["synthetic/cnn6"], ["synthetic/cde6"]]
    assert "drive/cde6" in grid.read_experiment("depth").configs
    assert "Another." in succeed("list").out
    assert "configs must be of type list" in cli("sweep", "broken").err


def test_paths_in_an_experiment_are_relative_to_its_file_or_else_to_the_working_folder():
    for folder in ("lab/a", "lab/b", "here"):
        Path(folder).mkdir(parents=True)
    Path("lab/layer.py").touch(), Path("lab/other.py").touch()
    Path("lab/net.yaml").write_text("base: folder/cde6")
    configs = "configs: [net.yaml, 'folder/unet plugins=[other.py]']"
    Path("lab/study.yaml").write_text(configs + "\nset: {plugins: [layer.py]}\ngrid: {data.root: [a, here]}")

    def found(*overrides):
        experiment = grid.read_experiment("lab/study.yaml")
        grid.apply_overrides(experiment, overrides)
        points = grid.expand(experiment)
        return [(p.row, *map(os.path.relpath, [p.config.data.root, *p.config.plugins])) for p in points]

    assert found() == [
        ("net data.root=a", "lab/a", "lab/layer.py"),
        ("folder/unet data.root=a", "lab/a", "lab/other.py"),
        ("net data.root=here", "here", "lab/layer.py"),
        ("folder/unet data.root=here", "here", "lab/other.py"),
    ]
    assert [root for _, root, _ in found("data.root=a,b")] == ["a", "a", "b", "b"]  # as typed
