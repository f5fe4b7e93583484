import json
from pathlib import Path

import pytest
from support import TINY, cli, result, succeed, write_masks_folder
from sweep_support import fake_step_times, run_jobs_here, skip_plots

from pdegcnn.config.loading import load_config, parse_overrides
from pdegcnn.reports.results import read_results
from pdegcnn.scores.table import read_cases
from pdegcnn.sweeps import launchers
from pdegcnn.sweeps.worker import Failure
from pdegcnn.training.plan import make_plan


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    run_jobs_here(monkeypatch)
    skip_plots(monkeypatch)


@pytest.fixture
def command():
    return ["sweep", "folder/cde6", *TINY, f"data.root={write_masks_folder('data', 10)}", "out=sweep"]


def runs(folder="sweep"):
    return [result(path.parent) for path in sorted(Path(folder).glob("*/result.json"))]


def test_equal_time_is_measured_once_and_stored_as_steps(command, monkeypatch):
    timed = fake_step_times(monkeypatch, lambda config: {"cnn": 0.1, "cde": 0.25}[config.model.layer])
    command += ["model.layer=cnn,cde", "--seconds", "1", "--baseline", "model.layer=cnn"]
    printed = " ".join(succeed(*command).out.split())
    assert {run["config"]["model"]["layer"]: run["steps"] for run in runs()} == {"cnn": 10, "cde": 4}
    assert "steps (4 to 10)" in printed.partition("Not equal:")[2]
    assert "steps=" not in printed

    assert succeed(*command, "--dry-run").out.count("finished") == 2
    assert "2 finished, 2 to go" in succeed(*command, "seed=0,1").err
    assert len(timed) == 1
    assert "95 % interval" in succeed("report", "sweep").out  # which remembers the baseline


def test_a_search_chooses_on_validation_data_and_a_divergence_counts_as_a_trial(command, monkeypatch):
    command += ["data.validation=0", "trainer.max_epochs=8", "--search", "optim.lr=1e30,x1,x5"]
    printed = " ".join(succeed(*command).out.split())
    (final,), trials = runs(), runs("sweep/search")
    best = max(trials, key=lambda trial: trial["validation"]["dice_mean"])
    assert sorted(trial["config"]["optim"]["lr"] for trial in trials) == [0.01, 0.05]
    assert (final["config"]["optim"]["lr"], final["epochs"]) == (best["config"]["optim"]["lr"], 8)
    assert all((trial["test"], trial["epochs"]) == (None, 2) for trial in trials)
    assert "optim.lr=1e+30 failed" in printed
    assert "validation set" not in printed

    tested = {case["case"] for case in read_cases(next(Path("sweep").glob("*/cases.csv")))}
    splits = json.loads(next(Path("sweep/search").glob("*/data.json")).read_text())["splits"]
    assert tested == set(splits["test"])

    monkeypatch.setattr("pdegcnn.sweeps.search.choose", None)
    assert "1 finished, 0 to go" in succeed(*command).err


def test_nothing_is_chosen_until_a_trial_that_was_killed_has_been_resumed(command, monkeypatch):
    def kill_the_second(jobs, slots):
        yield from launchers.launch_in_process(jobs[:1])
        yield jobs[1], Failure("It was killed by SIGKILL.", external=True)

    command += ["trainer.max_epochs=4", "--search", "optim.lr=1e-9,0.04"]
    monkeypatch.setattr(launchers, "launch_locally", kill_the_second)
    outcome = cli(*command)
    assert (outcome.status, runs(), json.loads(Path("sweep/terms.json").read_text())["rows"]) == (1, [], {})
    assert "The same command resumes it" in outcome.err

    run_jobs_here(monkeypatch)
    assert "search: 1 finished, 1 to go" in succeed(*command).err
    (row,) = json.loads(Path("sweep/terms.json").read_text())["rows"].values()
    assert None not in [trial["score"] for trial in row["trials"]]


def test_runs_that_shared_a_gpu_are_marked(command, monkeypatch):
    fake_step_times(monkeypatch, lambda _: 0.5)
    monkeypatch.setattr(launchers, "unshared_gpu_jobs", lambda _: 1)

    def marked(*arguments):
        succeed(*command, "--seconds", "1", *arguments)
        return [row["shared_gpu"] for row in json.loads(Path("sweep/terms.json").read_text())["rows"].values()]

    assert marked() == marked("--jobs", "2") == [False]  # the second time, nothing is left to run
    assert marked("seed=1,2", "--jobs", "2") == [True]


def test_a_paused_search_chooses_nothing(command):
    succeed(*command, "trainer.max_epochs=8", "trainer.max_time={seconds: 0}", "--search", "optim.lr=0.01,0.02")
    assert runs() == runs("sweep/search") == []
    assert json.loads(Path("sweep/terms.json").read_text())["rows"] == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--seconds 0", "must be above 0"),
        ("--seconds 5 steps=3", "Add steps=null"),
        ("--seconds 5 budget=0.5", "Add budget=1"),
        ("--baseline folder/cde6 model.depth=3,4", "could be any of"),
        ("--seconds 5 trainer.max_steps=3", "sets trainer.max_steps"),
        ("--search seed=0,1", "cannot be searched for"),
        ("--search optim.rate=1,2", "no key 'optim.rate'"),
        ("--search optim.lr=x1,0.01", "the same setting twice"),
        ("--search optim.lr=1,2 optim.lr=3,4", "both an axis"),
        ("--search model.layer=x2", "no number there"),
        ("--baseline folder/cde7", "Did you mean 'folder/cde6'"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(command, arguments, message):
    assert message in cli(*command, *arguments.split()).err
    assert not Path("sweep").exists()


def test_the_baseline_stays_the_row_that_was_named_whatever_joins_it(command):
    Path("mine.yaml").write_text("configs: [folder/cde6, folder/cde6 model.alpha=0.5 optim.lr=1 model.dropout=0]")
    succeed("sweep", "mine.yaml", *command[2:], "keep=best", "test=false", "--baseline", "folder/cde6")
    ((variant, own),) = read_results(Path("sweep")).sections.values()
    assert (variant.baseline, own.settings["model.alpha"]) == (own, 0.65)
    assert "model.alpha=0.5" in variant.label
    assert "also chose a setting or an epoch" in Path("sweep/report.md").read_text()


def test_other_labels_or_another_modules_folder_are_other_data(command):
    Path("mine.py").write_text(
        "import pdegcnn\ndef module(folder):\n    return pdegcnn.data.MaskFolder(folder, patches_per_epoch=2)"
    )
    modules = [f"data.module={{_target_: mine.module, folder: {write_masks_folder(f'{site}/data')}}}" for site in "ab"]
    variants = [["seed=0"], ["seed=1"], ["data.label_values=[255,0]"], *(["plugins=[mine.py]", m] for m in modules)]
    found = [
        make_plan(load_config("folder/cde6", parse_overrides([*command[2:], *keys]))).dataset_key for keys in variants
    ]
    assert found[0] == found[1]
    assert len(set(found)) == 4


def test_an_axis_that_a_network_does_not_use_is_said_first_trained_once_and_not_searched(command):
    command += ["model.layer=convection,cde", "--baseline", "convection"]
    outcome = succeed(*command, "model.alpha=0.6,1", "seed=0,1", "--dry-run")
    assert outcome.err.count("model.alpha has no effect") == outcome.err.count("is trained once") == 1
    assert "model.layer=convection is trained once for all values of model.alpha" in outcome.err
    assert "To vary α, use folder/cde6" in outcome.err
    assert [line.partition("cde6 ")[2] for line in outcome.out.splitlines() if "seed=1" in line] == [
        "model.layer=convection seed=1",
        "model.layer=cde model.alpha=0.6 seed=1",
        "model.layer=cde model.alpha=1 seed=1",
    ]

    assert "so that is not searched for it" in succeed(*command, "--search", "model.alpha=0.6,1").err
    assert [trial["config"]["model"]["layer"] for trial in runs("sweep/search")] == ["cde", "cde"]
    assert len(runs()) == 2
