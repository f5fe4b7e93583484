import json
import os
import signal
from pathlib import Path

import pytest
import submitit
from support import ROOT, TINY, cli, finish, launch, succeed, wait_until, write_masks_folder

from pdegcnn import InputError
from pdegcnn.common.locks import exclusive
from pdegcnn.sweeps import grid, slurm, sweep
from pdegcnn.sweeps.execution import execute

# Its behaviour is set by an option: it crashes the process, or waits in the second epoch while a file exists.
PLUGIN = """
import os, time, torch, pdegcnn

@pdegcnn.register_layer("moody", space="r2")
class Moody(torch.nn.Sequential):
    def __init__(self, in_channels, out_channels, crash: bool = False):
        super().__init__(torch.nn.Conv2d(in_channels, out_channels, 1), torch.nn.BatchNorm2d(out_channels))
        self.crash = crash

    def forward(self, u):
        if self.training and self.crash:
            os.kill(os.getpid(), 9)
        while self.training and self[1].num_batches_tracked == 3 and os.path.exists("pause"):
            with open("paused", "a") as file:
                print(os.getppid(), file=file)
            time.sleep(0.05)
        return super().forward(u)
"""


@pytest.fixture
def settings():
    Path("moody.py").write_text(PLUGIN)
    return [
        *TINY,
        f"data.root={write_masks_folder('data, old')}",
        "plugins=[moody.py]",
        "model.layer=moody",
        "out=sweep",
    ]


def points(source, *arguments):
    experiment = grid.read_experiment(source)
    grid.apply_overrides(experiment, list(arguments))
    return grid.expand(experiment)


def finished():
    return sorted(Path("sweep").glob("*/result.json"))


def test_the_shipped_experiments():
    found = {name: points(name, "seed=0") for name in grid.shipped_experiments()}  # loading every seed is slow
    seeds = {name: len(grid.read_experiment(name).grid.get("seed", [0])) for name in found}
    counts = {
        "authors": 6,
        "drive": 60,
        "drive_short": 18,
        "digits": 30,
        "digits_short": 9,
        "digits_rotated": 12,
        "digits_transfer": 12,
        "paper": 90,
        "alpha": 24,
        "depth": 36,
        "fast": 12,
        "fast_rates": 12,
        "fast_alpha": 15,
        "fast_depth": 18,
        "fast_images": 27,
        "lines": 9,
        "fast_noise": 12,
        "study": 12,
        "study_lines": 3,
        "denoising": 9,
        "fast_terms": 30,
        "rite": 9,
        "hippocampus": 15,
        "vessels3d": 9,
    }
    assert {name: len(found[name]) * seeds[name] for name in counts} == counts
    assert {point.config.epochs for point in found["drive_short"]} == {10, 13}
    choosing = ["alpha", "depth", *(name for name in counts if name.startswith("fast_"))]
    assert not any(point.config.test for name in choosing for point in found[name])
    assert [point.config.optim.lr for point in found["digits_rotated"]] == [0.004, 0.01, 0.05, 0.05]
    assert {point.config.optim.lr for point in points("digits_rotated", "seed=0", "optim.lr=0.1")} == {0.1}


def test_a_grid_on_the_command_line():
    found = points("drive/cde6,drive/cnn6", "model.dropout_after=[1,2],[]", "seed=0,1,1", "model.depth=4")
    assert len(found) == 8
    assert [point.label for point in found[:3]] == [
        "drive/cde6 model.dropout_after=[1,2] seed=0",
        "drive/cnn6 model.dropout_after=[1,2] seed=0",
        "drive/cde6 model.dropout_after=[] seed=0",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("configs: [drive/cde6]\ngird: {}", "no key 'gird'. Did you mean 'grid'"),
        ("configs: drive/cde6", "configs must be of type list"),
        ("configs: [drive/cde6]\ngrid: {seed: 3}", "seed must be a list"),
        ("configs: [drive/cde6]\nformat_version: 3", "Upgrade pdegcnn"),
        (
            f"configs: [drive/cde6]\ngrid: {{seed: {list(range(200))}, data.seed: {list(range(200))}}}",
            "limit of 10,000",
        ),
    ],
    ids=range(5),
)
def test_bad_experiment_files(text, message):
    Path("mine.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        points("mine.yaml")


@pytest.mark.parametrize(
    "axis", ["model.alpha=0.6,0.4", "model.layer=cnn,absent", "data.validation=0.2,0.99", "trainer.max_steps=1,x"]
)
def test_the_whole_grid_is_checked_before_the_first_run(settings, axis):
    assert cli("sweep", "folder/cde6", *settings, axis).status == 2
    assert not Path("sweep").exists()


def test_a_sweep_survives_a_crash_skips_what_is_finished_and_notices_a_change(settings):
    command = ["sweep", "folder/cde6", *settings]
    assert succeed(*command, "seed=0,1", "--dry-run").out.count("not run") == 2
    assert not Path("sweep").exists()

    outcome = cli(*command, "model.options.crash=true,false", "--jobs", "2")
    assert outcome.status == 1
    assert "model.options.crash=true seed=0: It was killed by SIGKILL" in outcome.err
    assert "model.options.crash=true seed=0: failed" in Path("sweep/report.md").read_text()
    (record,) = finished()
    written = record.stat().st_mtime_ns

    assert "1 finished, 0 to go" in succeed(*command, "model.options.crash=false").err
    assert record.stat().st_mtime_ns == written
    listed = succeed(*command, "model.options.crash=false", "optim.lr=0.01,0.02", "--dry-run").out
    assert [line.split("  ")[0] for line in listed.splitlines()[:2]] == ["finished", "not run"]


def is_free(folder):
    try:
        with exclusive(folder):
            return True
    except InputError:
        return False


def test_a_killed_sweep_leaves_no_run_behind_and_resumes(settings):
    Path("pause").touch()
    process = launch("sweep", "folder/cde6", *settings)
    wait_until(lambda: Path("paused").exists() or process.poll() is not None)
    process.kill()
    assert finish(process).status == -signal.SIGKILL
    (folder,) = Path("sweep").glob("folder-cde6*")
    wait_until(lambda: is_free(folder), 60)
    assert "interrupted" in succeed("sweep", "folder/cde6", *settings, "--dry-run").out

    Path("pause").unlink()
    succeed("sweep", "folder/cde6", *settings)
    assert "Resuming" in next(Path("sweep/jobs").glob("*.log")).read_text()
    assert len(finished()) == 1


def test_a_pre_empted_cluster_job_is_requeued_and_resumes(settings):
    """Through submitit's local executor, with the signal that SLURM would send."""
    experiment = grid.read_experiment("folder/cde6")
    grid.apply_overrides(experiment, settings)
    planned = sweep.plan(experiment)
    out, runs = planned.out, planned.runs
    executor = submitit.LocalExecutor(out / "jobs" / "local", max_num_timeout=3)
    executor.update_parameters(timeout_min=5)

    class PreEmpting:
        def map_array(self, function, jobs):
            Path("pause").touch()
            (submitted,) = executor.map_array(function, jobs)
            wait_until(lambda: Path("paused").exists() and Path("paused").read_text(), 60)
            os.kill(int(Path("paused").read_text().split()[0]), signal.SIGUSR2)
            wait_until(lambda: "Stopped" in jobs[0].log.read_text(), 30)
            Path("pause").unlink()
            return [submitted]

    execute("test", out, runs, lambda jobs: slurm.launch_on_cluster(jobs, PreEmpting(), poll_seconds=0.2))
    assert [run.failure for run in runs] == [None]
    assert "Resuming" in next(Path("sweep/jobs").glob("*.log")).read_text()
    assert json.loads(finished()[0].read_text())["epochs"] == 2


def test_the_wandb_sweep_definition_gives_a_command_that_runs(monkeypatch):
    from wandb.wandb_agent import Agent

    from pdegcnn.config.yaml_files import read_yaml

    definition = read_yaml(ROOT / "experiments" / "wandb" / "alpha.yaml")
    monkeypatch.setenv("DRIVE", str(write_masks_folder("data")))
    chosen = [f"--{key}={choices['values'][0]}" for key, choices in definition["parameters"].items()]
    fixed = [Agent.SWEEP_COMMAND_ENV_VAR_REGEX.sub(r"${oc.env:\1}", part) for part in definition["command"][2:-1]]
    succeed(*fixed, *TINY, "data.kind=masks", *chosen, "out=run")
    record = json.loads(Path("run/result.json").read_text())
    assert (record["config"]["model"]["alpha"], record["config"]["model"]["depth"], record["test"]) == (0.55, 4, None)
    assert definition["metric"]["name"] in record["history"][0]


def test_parts_are_an_axis_and_a_paused_run_is_no_failure(settings):
    axes = ["loss=dice,{_target_: torch.nn.BCEWithLogitsLoss}", "data.augment=[flip,noise]"]
    assert "2 runs" in succeed("sweep", "folder/cde6", *settings, *axes, "--dry-run").out
    assert "Did you mean 'sgd'" in cli("sweep", "folder/cde6", *settings, "optim.optimizer=adam,sdg").err
    outcome = succeed("sweep", "folder/cde6", *settings, axes[0].replace("dice,", ""), "trainer.max_time={seconds: 0}")
    assert "seed=0: interrupted" in outcome.err
