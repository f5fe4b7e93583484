"""Signals, ranks, SLURM's variables and locks, with real processes."""

import errno
import json
import os
import signal
import socket
from pathlib import Path
from unittest import mock

import pytest
from support import (
    TINY,
    cli,
    epochs,
    finish,
    launch,
    python,
    result,
    start,
    succeed,
    wait_until,
    weights,
    write_digits,
    write_masks_folder,
)

import pdegcnn
from pdegcnn.common import locks, subprocesses
from pdegcnn.common.forkserver import Forked, warm_up

JOB = {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "train.sh", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}


@pytest.fixture
def command():
    Path("pausing.py").write_text(PAUSING)
    layer = ["plugins=[pausing.py]", "model.layer=pausing", "model.dropout=0.4", "trainer.max_epochs=4"]
    return ["train", "folder/cde6", *TINY, f"data.root={write_masks_folder('data', 8)}", *layer]


# A layer that makes its process wait in the middle of the third epoch, for as long as a file exists.
PAUSING = """
import os, time, pdegcnn
from pdegcnn.layers.blocks import CDE, PDEBlock

@pdegcnn.register_layer("pausing")
class Pausing(PDEBlock):
    def __init__(self, in_channels, out_channels):
        super().__init__(in_channels, out_channels, terms=CDE)

    def forward(self, u):
        if self.training and self[1].norm.num_batches_tracked == 5:
            while os.path.exists("pause"):
                with open("paused", "a") as file:
                    print(os.getpid(), file=file)
                time.sleep(0.05)
        return super().forward(u)
"""


def start_paused(command, **options):
    Path("pause").touch()
    process = launch(*command, "out=run", **options)
    wait_until(lambda: Path("paused").exists() or process.poll() is not None)
    return process


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda stop: stop.name)
def test_a_stopped_run_resumes_to_the_same_weights(command, stop):
    succeed(*command, "out=unbroken")
    process = start_paused(command)
    process.send_signal(stop)
    outcome = finish(process)
    assert outcome.status == (-stop if stop == signal.SIGKILL else 128 + stop), outcome.err
    assert "Traceback" not in outcome.err
    assert len(epochs("run")) == 2

    Path("pause").unlink()
    assert "Resuming" in succeed(*command, "out=run").err
    assert weights("run") == weights("unbroken")
    assert epochs("run") == epochs("unbroken")


def test_sigusr1_in_a_job_requeues_it_and_the_last_epoch_is_published(command, monkeypatch):
    succeed(*command, "out=unbroken")
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > requeued')
    Path("scontrol").chmod(0o755)
    for name, value in (JOB | {"SLURM_NTASKS": "4", "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    process = start_paused(command)
    process.send_signal(signal.SIGUSR1)
    assert finish(process).status == 128 + signal.SIGUSR1
    assert Path("requeued").read_text() == "requeue 77\n"

    Path("pause").unlink()
    for folder in ("run", "."):  # as Lightning's own handler leaves them
        Path(folder, "hpc_ckpt_1.ckpt").write_bytes(Path("run/checkpoints/last.ckpt").read_bytes())
    succeed(*command, "out=run")
    assert weights("run") == weights("unbroken")
    assert json.loads(succeed("evaluate", "run", "--json", "--plugin", "pausing.py").out)["scores"] == result()["test"]
    assert result()["test"] == result("unbroken")["test"]


@pytest.fixture
def forked_ranks(monkeypatch):
    """For the ranks that this process starts. Those of a command that a test launches are started as ever."""
    if warm_up():
        monkeypatch.setattr(subprocesses, "start", Forked)


def alive(pid):
    return Path(f"/proc/{pid}").exists()


def test_ranks_in_a_job_of_one_task_stop_together_resume_exactly_and_score_as_one(command, monkeypatch, forked_ranks):
    for name, value in (JOB | {"SLURM_NTASKS": "1", "SLURM_NTASKS_PER_NODE": "1"}).items():
        monkeypatch.setenv(name, value)
    command += ["trainer.devices=2", "data.batch_size=2", "data.test=0.375", "data.validation=0.2"]  # 3 images, and 1
    command += ["data.augment=[turn]", "keep=best", "optim.scheduler=plateau", "optim.rates.stem=0"]
    process = start_paused(command)
    wait_until(lambda: len(set(Path("paused").read_text().split())) == 2 or process.poll() is not None)
    process.terminate()
    outcome = finish(process, timeout=120)
    assert (outcome.status, "Traceback" in outcome.err) == (128 + signal.SIGTERM, False), outcome.err
    assert not any(map(alive, Path("paused").read_text().split()))

    Path("pause").unlink()
    run = pdegcnn.train(*command[1:], "out=run")  # which must not start this program again
    assert (run.scores["test/dice"], result()["hardware"]["processes"]) == (result()["test"]["dice"], 2)
    for split in ("test", "validation"):
        scored = succeed("evaluate", "run", "--json", "--split", split, "--plugin", "pausing.py")
        assert json.loads(scored.out)["scores"] == result()[split]

    # Unbroken, and as the two tasks of an srun.
    with socket.create_server(("127.0.0.1", 0)) as free:
        step = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free.getsockname()[1], "SLURM_NODEID": 0}
    step |= {"SLURM_NTASKS": 2, "SLURM_STEP_NUM_TASKS": 2}
    tasks = [launch(*command, "out=srun", env=step | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}) for rank in (0, 1)]
    assert [(task.status, task.out.count("The run is in")) for task in map(finish, tasks)] == [(0, 1), (0, 0)]
    assert epochs("run") == epochs("srun")
    assert weights("run") == weights("srun")


def test_two_ranks_of_a_classifier_log_once_and_score_as_one(monkeypatch, forked_ranks):
    monkeypatch.setenv("WANDB_MODE", "offline")
    data = [f"data.root={write_digits('digits', test=11)}", "data.batch_size=5", "data.validation=0.02"]  # 1 image
    succeed("train", "rotnist/cde4", *TINY, *data, "trainer.devices=2", "trainer.strategy=ddp", "out=run")
    assert len(list(Path("run").glob("wandb/offline-run-*"))) == 1
    assert [row["epoch"] for row in epochs("run")] == ["1", "2"]
    for split in ("test", "validation"):
        assert json.loads(succeed("evaluate", "run", "--json", "--split", split).out)["scores"] == result()[split]


def test_a_rank_that_is_refused_ends_the_others_with_its_message(command, forked_ranks):
    with locks.exclusive(Path("run")):
        outcome = cli(*command, "out=run", "trainer.devices=2")
    assert outcome.status == 2
    assert "in use by another process" in outcome.err


def test_an_srun_that_does_not_match_the_devices_is_explained(command, monkeypatch):
    for name, value in (JOB | {"SLURM_NTASKS": "3", "SLURM_STEP_NUM_TASKS": "3"}).items():
        monkeypatch.setenv(name, value)
    outcome = cli(*command, "trainer.devices=2")
    assert outcome.status == 2
    assert "needs `srun --nodes=1 --ntasks-per-node=2`, or no srun, but there are 3 tasks" in outcome.err


HOLDING = """
import fcntl, pathlib, sys, time
from pdegcnn.common import locks

def flock(*_):
    raise OSError(int(sys.argv[1]), "no locks")

fcntl.flock, locks._LEASE_SECONDS = flock, 2
with locks.exclusive(pathlib.Path("run")):
    print("held", flush=True)
    time.sleep(float(sys.argv[2]))
"""


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS], ids=errno.errorcode.get)
def test_without_flock_a_lease_is_taken(code):
    with mock.patch("fcntl.flock", side_effect=OSError(code, "no locks")), locks.exclusive(Path("run")):
        assert socket.gethostname() in Path("run/.lease").read_text()


def test_a_living_holders_lease_is_respected_and_a_dead_nodes_is_not():
    code = errno.ENOLCK
    holder = start("-c", HOLDING, code, 600)
    try:
        assert holder.stdout.readline() == "held\n"
        assert "in use by another process" in python("-c", HOLDING, code, 0).err
    finally:
        holder.kill()
        finish(holder)
    lease = Path("run/.lease")
    assert socket.gethostname() in lease.read_text()
    lease.write_text(lease.read_text().replace(socket.gethostname(), "another-node"))
    assert python("-c", HOLDING, code, 0).out == "held\n"
