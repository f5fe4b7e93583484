"""With the real client, reading back what it recorded."""

import http.server
import json
import struct
import threading
from pathlib import Path

import pytest
from support import TINY, python, write_digits, write_masks_folder
from wandb.proto import wandb_internal_pb2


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


def test_a_logged_out_sweep_records_each_run_and_its_comparison(logged_out):
    outcome = python(
        "-m",
        "pdegcnn",
        "sweep",
        "folder/cde6",
        *TINY,
        f"data.root={write_masks_folder('data')}",
        "out=sweep",
        env=logged_out,
    )
    assert outcome.status == 0, outcome.err
    (folder,) = Path("sweep").glob("folder-cde6*")
    (segment,), (comparison,) = recorded(folder), recorded("sweep")
    result = json.loads((folder / "result.json").read_text())

    assert segment["run"].run_group == comparison["run"].run_group == "cde6"
    assert segment["config"]["model.alpha"] == 0.65
    assert [row["loss"] for row in segment["history"][:2]] == [row["loss"] for row in result["history"]]
    assert segment["history"][-1]["test/dice"] == result["test"]["dice"]
    assert list(folder.glob("wandb/*/files/media/images/mask/test/*.png"))
    (weights,) = [artifact for artifact in segment["artifacts"] if artifact.type == "model"]
    assert [entry.path for entry in weights.manifest.contents] == ["weights.safetensors"]
    table = json.loads(next(Path("sweep").glob("wandb/*/files/media/table/comparison*")).read_text())
    assert dict(zip(table["columns"], table["data"][0], strict=True))["mean"] == result["test"]["dice"]


def test_an_unreachable_server_stops_nothing_and_a_resumed_run_keeps_its_identity(logged_out):
    class Failing(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.path)
            self.send_error(503)

    asked = []
    command = ["-m", "pdegcnn", "train", "rotnist/cde4", *TINY, f"data.root={write_digits('digits')}", "out=run"]
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Failing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        account = {
            "WANDB_API_KEY": "0" * 40,
            "WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}",
            "WANDB_INIT_TIMEOUT": 3,
        }
        outcome = python(*command, env=logged_out | account)
        server.shutdown()
    assert outcome.status == 0, outcome.err
    assert "/graphql" in asked
    assert "W&B cannot be reached, so this run is logged offline" in outcome.err

    Path("run/result.json").unlink()  # as if it had been stopped just before the end
    assert python(*command, env=logged_out).status == 0
    first, second = recorded("run")
    assert first["run"].run_id == second["run"].run_id
    confusion = json.loads(next(Path("run").glob("wandb/*/files/media/table/test/confusion*")).read_text())
    assert sum(row[2] for row in confusion["data"]) == 11
