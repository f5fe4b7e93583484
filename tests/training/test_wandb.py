"""With the real client, reading back what it recorded."""

import contextlib
import functools
import http.server
import json
import os
import struct
import threading
from pathlib import Path
from unittest import mock

import pytest
from support import ROOT, TINY, cli, finish, launch, result, save, succeed, vessels, write_digits, write_masks_folder
from wandb.proto import wandb_internal_pb2

from pdegcnn import load_model
from pdegcnn.config.loading import load_config
from pdegcnn.models.learned import pde_parameters
from pdegcnn.scores.table import read_cases
from pdegcnn.training.dashboard import _first_cases
from pdegcnn.training.parts import build_parts
from pdegcnn.training.plan import make_plan
from pdegcnn.training.tracking import Tracker


@pytest.fixture
def logged_out(tmp_path):
    """Nothing of the developer's is read or written, and the only server that could be asked is on the loopback."""
    home = dict.fromkeys(("WANDB_CONFIG_DIR", "WANDB_DATA_DIR", "WANDB_CACHE_DIR"), tmp_path / "home")
    return home | {"NETRC": tmp_path / "netrc", "WANDB_MODE": "online", "no_proxy": "127.0.0.1"}


def read_records(path):
    """A .wandb file is a LevelDB log: after a header, fragments of records in blocks of 32 KiB."""
    content, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(content):
        if -position % 32768 in range(1, 7):
            position += -position % 32768
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending, position = pending + content[position + 7 : position + 7 + length], position + 7 + length
        if kind in (1, 4):  # whole, or the last fragment
            yield wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def recorded(folder):
    segments = []
    for path in sorted(Path(folder).glob("wandb/offline-run-*/*.wandb")):
        records = list(read_records(path))
        (run,) = [record.run for record in records if record.HasField("run")][:1]
        segments.append(
            {
                "run": run,
                "config": {item.key: json.loads(item.value_json) for item in run.config.update},
                "history": [
                    {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
                    for record in records
                    if record.HasField("history")
                ],
                "artifacts": [record.artifact for record in records if record.HasField("artifact")],
            }
        )
    return segments


def scored_cases(folder):
    return [case for case in read_cases(Path(folder, "cases.csv")) if case["split"] == "test"]


def test_a_logged_out_sweep_records_each_run_and_its_comparison(logged_out, monkeypatch):
    for name, value in logged_out.items():
        monkeypatch.setenv(name, str(value))
    outcome = cli("sweep", "folder/cde6", *TINY, f"data.root={write_masks_folder('data')}", "out=sweep")
    assert outcome.status == 0, outcome.err
    (folder,) = Path("sweep").glob("folder-cde6*")
    (segment,), (comparison,) = recorded(folder), recorded("sweep")
    record = result(folder)

    assert segment["run"].run_group == comparison["run"].run_group
    assert segment["run"].run_group.startswith("sweep-")
    assert segment["config"]["model"]["alpha"] == 0.65
    assert [row["loss"] for row in segment["history"] if "loss" in row] == [row["loss"] for row in record["history"]]
    assert segment["history"][-1]["test/dice"] == record["test"]["dice"]
    assert list(folder.glob("wandb/*/files/media/images/mask/test/*.png"))
    assert segment["history"][-1]["test/predictions.captions"] == [case["case"] for case in scored_cases(folder)]
    (weights,) = [artifact for artifact in segment["artifacts"] if artifact.type == "model"]
    assert [entry.path for entry in weights.manifest.contents] == ["weights.safetensors"]
    table = json.loads(next(Path("sweep").glob("wandb/*/files/media/table/comparison*")).read_text())
    assert dict(zip(table["columns"], table["data"][0], strict=True))["mean"] == record["test"]["dice"]
    assert len(list(Path("sweep").glob("wandb/off*/files/media/table/tables/*"))) == Path(
        "sweep/report.md"
    ).read_text().count("\n## ")
    assert len(list(Path("sweep").glob("wandb/off*/files/media/images/pictures/*"))) == Path(
        "sweep/report.html"
    ).read_text().count("<img")


def test_an_unreachable_server_stops_nothing_and_a_resumed_run_keeps_its_identity(logged_out):
    class Failing(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.path)
            self.send_error(503)

    asked = []
    command = ["train", "rotnist/cde4", *TINY, f"data.root={write_digits('digits')}", "out=run"]
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Failing) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        account = {
            "WANDB_API_KEY": "0" * 40,
            "WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}",
            "WANDB_INIT_TIMEOUT": 3,
        }
        outcome = finish(launch(*command, env=logged_out | account))
        server.shutdown()
    assert outcome.status == 0, outcome.err
    assert "/graphql" in asked
    assert "W&B cannot be reached, so this run is logged offline" in outcome.err

    Path("run/result.json").unlink()  # as if it had been stopped just before the end
    assert finish(launch(*command, env=logged_out)).status == 0
    first, second = recorded("run")
    assert first["run"].run_id == second["run"].run_id
    assert second["run"].resume
    confusion = json.loads(next(Path("run").glob("wandb/*/files/media/table/test/confusion*")).read_text())
    assert sum(row[2] for row in confusion["data"]) == 11


@pytest.fixture
def here(logged_out, monkeypatch):
    """Train in this process, with these further variables."""
    root = write_digits("digits")

    def train(*overrides, **variables):
        with monkeypatch.context() as patch:
            for name, value in (logged_out | variables).items():
                patch.setenv(name, str(value))
            return succeed("train", "rotnist/lenet5", *TINY, f"data.root={root}", "out=run", *overrides)

    return train


def test_wandbs_own_variables_count_unless_a_key_is_set(here):
    variables = {"WANDB_PROJECT": "eyes", "WANDB_RUN_GROUP": "g" * 200, "WANDB_NAME": "first", "WANDB_DIR": "logs"}
    assert "cut to that" in here(**variables).err
    here("out=other", "wandb.project=mine", "wandb.group=ours", **variables | {"WANDB_DIR": "more"})
    found = [(s["run"].project, s["run"].run_group, s["run"].display_name) for s in recorded("logs") + recorded("more")]
    assert found == [("eyes", "g" * 128, "first"), ("mine", "ours", "first")]
    assert not recorded("run")


def test_wandb_disabled_is_obeyed(here, logged_out):
    Path("wandb").mkdir()
    Path("wandb/settings").write_text("[default]\nmode = disabled\n")  # as the command `wandb disabled` writes it
    del logged_out["WANDB_MODE"]
    with mock.patch.dict(os.environ):
        del os.environ["WANDB_MODE"]
        here()
    assert not Path("run/wandb").exists()


def test_an_agent_that_meets_a_finished_run_gets_its_score(here):
    here("wandb.mode=disabled")
    here(WANDB_SWEEP_ID="sweep", WANDB_RUN_ID="assigned")
    (segment,) = recorded(".")
    assert segment["run"].run_id == "assigned"
    assert segment["history"][-1]["test/error"] == result()["test"]["error"]


@contextlib.contextmanager
def service(refusal=None, received=None):
    """Just enough of W&B's server to start a run. It takes no files.

    It refuses the first run with the (status, message) of `refusal`, and adds configs and history rows to `received`.
    """
    started = []

    def graphql(request):
        variables = request.get("variables") or {}
        if "mutation" not in request["query"]:
            return 200, {"data": {"viewer": {"id": "v", "entity": "me", "username": "me"}}}
        if "upsertBucket" not in request["query"] or not variables.get("name"):
            return (503, {}) if refusal else (400, {"errors": [{"message": "not served"}]})
        name = variables["name"]
        started.append(name)
        if refusal and name == started[0]:
            return refusal[0], {"errors": [{"message": refusal[1].format(name)}]}
        if received is not None and variables.get("config"):
            received["config"] = {key: item["value"] for key, item in json.loads(variables["config"]).items()}
        project = {"id": "p", "name": "pdegcnn", "entity": {"id": "e", "name": "me"}}
        return 200, {"data": {"upsertBucket": {"bucket": {"id": "b", "name": name, "project": project}}}}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            status, answer = 503, {}
            if self.path == "/graphql":
                status, answer = graphql(json.loads(body))
            elif received is not None and self.path.endswith("/file_stream"):
                history = json.loads(body).get("files", {}).get("wandb-history.jsonl", {})
                received["history"] += map(json.loads, history.get("content", ()))
                status = 200
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield {"WANDB_API_KEY": "0" * 40, "WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}"}, started
        server.shutdown()


CRASH = """
import lightning, os

class Crash(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 24 and not os.path.exists("crashed"):
            open("crashed", "w")
            raise OSError(5, "crashed")
"""


def test_the_server_gets_each_step_once_the_pde_parameters_and_keys_that_can_be_axes(logged_out, monkeypatch):
    Path("crash.py").write_text(CRASH)
    command = ["train", "synthetic/cde6", *TINY, "data.patches_per_epoch=52", "trainer.callbacks=[crash.Crash]"]
    command += ["optim.optimizer=sgd", "optim.optimizer.momentum=0.8", "loss=dice", "model.options.time=2", "out=run"]
    received = {"history": []}
    with service(received=received) as (account, _):
        for name, value in (logged_out | account).items():
            monkeypatch.setenv(name, str(value))
        assert "crashed" in cli(*command).err
        assert "Resuming" in succeed(*command).err

    losses = [(row["step"], row["train/step_loss"]) for row in received["history"] if "train/step_loss" in row]
    assert [step for step, _ in losses] == [1, 11, 13, 14, 24, 26]
    for row, (first, ten, two) in zip(result()["history"], (losses[:3], losses[3:]), strict=True):
        assert (first[1] + 10 * ten[1] + 2 * two[1]) / 13 == pytest.approx(row["loss"])

    epochs = [row for row in received["history"] if "loss" in row]
    assert [row["epoch"] for row in epochs] == [1, 2]
    for name, channels in pde_parameters(load_model("run")).items():
        assert epochs[-1][f"pde/{name}"] == pytest.approx(float(channels.abs().mean()))
    assert sum(epochs[-1]["pde_histograms/block1/convection/velocity_forward"]["values"]) == 2

    def axis(key):
        return functools.reduce(dict.get, key.split("."), received["config"])

    axes = {"optim.optimizer.momentum": 0.8, "model.options.time": 2, "loss._target_": "dice", "model.pooling": "[]"}
    assert {key: axis(key) for key in axes} == axes


@pytest.mark.parametrize("task", ["restoration", "multilabel", "counting"])
def test_every_task_shows_its_predictions(task, logged_out, monkeypatch):
    for name, value in logged_out.items():
        monkeypatch.setenv(name, str(value))
    root = write_masks_folder("data", 10, size=16)
    if task == "multilabel":
        rows = (f"images/{index}.png,{index % 2},{index // 2 % 2}" for index in range(10))
        root = root / "labels.csv"
        root.write_text("\n".join(["image,bright,thin", *rows]))
    Path("counting.py").write_text((ROOT / "examples/counting.py").read_text())
    keys = [f"task={task}", f"data.root={root}", "plugins=[counting.py]", "model.layer=cnn", "out=run"]
    assert "W&B" not in succeed("train", "folder/cde6", *TINY, *keys).err
    last = recorded("run")[0]["history"][-1]
    names = [case["case"] for case in scored_cases("run")]
    assert [caption[: len(names[0])] for caption in last["test/predictions.captions"]] == names
    assert len(list(Path("run").glob("wandb/off*/files/media/images/test/predictions*"))) == len(names)


def test_a_refusal_is_reported_as_one(here):
    with service((400, "the entity is not yours")) as (account, _):
        outcome = here(**account)
    assert "W&B refuses it, so this run is logged offline" in outcome.err
    assert "the entity is not yours" in outcome.err


def test_a_deleted_run_goes_on_as_a_new_one_and_a_lost_upload_is_reported(here):
    with service((409, "run {} was previously created and deleted; try a new run id")) as (account, started):
        outcome = here(**account, WANDB_INIT_TIMEOUT=5, WANDB_FINISH_TIMEOUT=1)
    assert "This run was deleted in W&B" in outcome.err
    assert started[0] != started[-1] == Path("run/wandb/id").read_text()
    assert "W&B missed part of this run. TimeoutError" in outcome.err
    assert "`wandb sync " in outcome.err


def test_overlays_of_different_sizes_are_padded_with_void():
    for index in range(8):
        for folder, picture in zip(("images", "masks"), vessels(index, 24 + index), strict=True):
            save(Path("eyes", folder, f"{index}.png"), picture)
    plan = make_plan(load_config("folder/cde6", {"data.root": "eyes", "data.test": 0.4, "data.patch_size": 16}))
    with mock.patch("wandb.Image", lambda picture, masks, **_: (picture, masks["label"]["mask_data"])):
        task = build_parts(plan).task
        overlays = task.wandb_media(_first_cases(task, plan.data, "test"))["predictions"]
    assert len({size for picture, label in overlays for size in (picture.size, label.shape)}) == 1
    assert sorted(label[-1, -1] == 255 for _, label in overlays) == [False, True, True]


@pytest.mark.parametrize(("precision", "broken"), [("bf16-true", False), ("64-true", False), ("32-true", True)])
def test_an_overlay_is_made_in_any_precision_and_its_failure_costs_nothing_else(precision, broken, monkeypatch):
    run = mock.MagicMock(id="id", dir="wandb/run/files")
    monkeypatch.setattr(Tracker, "start", lambda tracker, *_: setattr(tracker, "_run", run))
    monkeypatch.setattr("wandb.Image", mock.Mock(side_effect=RuntimeError("no picture") if broken else None))
    monkeypatch.setattr("wandb.Artifact", mock.Mock())
    succeed("train", "folder/cde6", *TINY, f"data.root={write_masks_folder('data')}", f"trainer.precision={precision}")
    last = run.log.call_args.args[0]
    assert "test/dice" in last
    assert ("test/predictions" in last) != broken
    run.log_artifact.assert_called_once()
