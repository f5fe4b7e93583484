"""Where jobs go. No GPU and no cluster is used: both are mocked."""

import signal
from pathlib import Path
from unittest import mock

import pytest
import torch
from support import TINY, cli

from pdegcnn.config.loading import load_config
from pdegcnn.sweeps import devices, equal_time, local, slurm, step_timing
from pdegcnn.sweeps.launchers import choose_launcher
from pdegcnn.sweeps.worker import Gpus, Job


@pytest.fixture
def started(monkeypatch):
    """A machine of nine cores and four GPUs, whose jobs end at once. Gives each job's environment variables."""
    monkeypatch.setattr(local, "cores", lambda: 9)
    monkeypatch.setattr(devices, "cores", lambda: 9)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,7,8")
    given = []

    def start(job, environment, fork):
        given.append(environment)
        return mock.Mock(poll=lambda: 0, wait=lambda *_: 0)

    monkeypatch.setattr(Job, "start", start)
    return given


def on_gpu(**trainer):
    return load_config("lines/unet", {"trainer": {"accelerator": "cuda", **trainer}})


def launch(*needs):
    list(local.launch_locally([Job(str(n), (), Path(), gpus) for n, gpus in enumerate(needs)], len(needs)))


def test_jobs_share_out_the_cores_and_the_gpus(started):
    launch(Gpus(2), Gpus(2))
    assert started == [{"OMP_NUM_THREADS": "4", "CUDA_VISIBLE_DEVICES": gpus} for gpus in ("4,5,7,8", "7,8,4,5")]
    launch(*[Gpus(1)] * 5)
    assert [environment["CUDA_VISIBLE_DEVICES"][0] for environment in started[2:]] == list("45784")


@pytest.mark.parametrize("named", [[1], "1,"])
def test_a_gpu_that_the_config_names_is_the_one_that_trains_times_and_draws(started, monkeypatch, named):
    config = on_gpu(devices=named)
    launch(Gpus(1), devices.gpus_of(config), devices.gpus_of(config), Gpus(1))
    assert [environment.get("CUDA_VISIBLE_DEVICES") for environment in started] == ["4,5,7,8", None, None, "7,8,4,5"]
    assert choose_launcher([config], Path(), None, None, fill_machine=True).slots == 1
    assert devices.first_device(config) == "cuda:1"

    monkeypatch.setattr(step_timing, "make_plan", mock.Mock())
    monkeypatch.setattr(step_timing, "build_parts", mock.Mock())
    monkeypatch.setattr(step_timing, "data_module", mock.Mock())
    assert step_timing._TimedNetwork(config, Path(), mock.Mock()).settings["devices"] == [1]


def test_a_config_for_the_cpu_takes_no_gpu(started):
    config = on_gpu(accelerator="cpu")
    launcher = choose_launcher([config], Path(), None, None, fill_machine=True)
    assert (devices.first_device(config), launcher.slots, launcher.timing_jobs) == ("cpu", 9, 9)
    assert not launcher.shares_gpus


@pytest.mark.parametrize(("jobs", "each", "cards"), [(None, 1, "4578"), (3, 1, "457"), (12, 1, "4578"), (12, 2, "47")])
def test_runs_may_share_a_gpu_but_timings_never_do(started, jobs, each, cards):
    config = on_gpu(devices=each)
    launcher = choose_launcher([config], Path(), jobs, None, fill_machine=True)
    assert (launcher.slots, launcher.shares_gpus) == (jobs or 4, jobs == 12)
    with pytest.raises(FileNotFoundError):  # the mocked jobs leave no timings
        equal_time._measure({"key": config}, Path(), launcher)
    assert [environment["CUDA_VISIBLE_DEVICES"][0] for environment in started] == list(cards)


@pytest.mark.parametrize(
    ("status", "last_line", "external"),
    [
        (-signal.SIGKILL, "", True),
        (128 + signal.SIGTERM, "Stopped.", True),
        (1, "Error: run/last.ckpt: No space left on device", True),
        (1, "torch.OutOfMemoryError: CUDA out of memory.", True),
        (1, "Error: The loss became NaN or infinite by step 3 of epoch 1.", False),
        (-signal.SIGSEGV, "", False),
    ],
)
def test_a_failure_is_the_networks_own_or_not(status, last_line, external):
    Path("log").write_text(f"Training\n{last_line}\n")
    assert Job("", (), Path("log")).failure(status).external == external


def sbatch_script(monkeypatch, out, **options):
    monkeypatch.setattr("shutil.which", lambda name: f"/usr/bin/{name}")
    executor = slurm.make_executor(Path(out).resolve(), options)
    return executor._make_submission_file_text("COMMAND", "id")


def test_srun_is_told_the_cpus(monkeypatch):
    def srun(**options):
        return next(line for line in sbatch_script(monkeypatch, "out", **options).splitlines() if "COMMAND" in line)

    assert "--cpus-per-task=2 " in srun()
    assert "--cpus-per-task=8 --cpu-bind=none " in srun(cpus_per_task=8, srun_args=["--cpu-bind=none"])
    assert "cpus-per-task" not in sbatch_script(monkeypatch, "out", cpus_per_gpu=4, gpus_per_task=1)


def test_slurm_finds_nothing_to_expand_in_the_sweeps_folder(monkeypatch):
    (line,) = [line for line in sbatch_script(monkeypatch, "5%j_%a").splitlines() if "#SBATCH --output" in line]
    folder = Path(line.partition("=")[2].strip("'")).parent
    assert folder == Path("5percentj_percenta/jobs/slurm").resolve()


def test_slurm_without_sbatch_is_explained(monkeypatch):
    monkeypatch.setattr(slurm.shutil, "which", lambda name: None)
    assert "sbatch is not on PATH" in cli("sweep", "synthetic/cnn6", *TINY, "--slurm", "").err


def test_a_time_limit_in_any_of_slurms_forms_becomes_minutes():
    forms = {90: 90, "04:00:00": 240, "30:01": 31, "1-12": 2160, "1-0:30": 1470, "2-00:00:30": 2881}
    assert {form: slurm.minutes(form) for form in forms} == forms
    assert "time must be minutes" in cli("sweep", "synthetic/cnn6", *TINY, "--slurm", "time=4h").err
