import re
import runpy
from pathlib import Path

import pytest
import torch
from support import ROOT, cli, succeed

import pdegcnn
from pdegcnn.bench import baselines, suites
from pdegcnn.bench.workloads import Workloads
from pdegcnn.layers.registry import LAYERS

QUICK = ("--repeats", "1", "--no-reference", "--no-memory", "--device", "cpu", "--out", "bench.md")


def test_bench_fills_its_tables(monkeypatch):
    monkeypatch.setattr(Workloads, "patches", torch.rand(2, 3, 16, 16))
    succeed("bench", "checks", "launches", "operators", "networks", "scaling", "--network", "rotnist/lenet5", *QUICK)
    text = Path("bench.md").read_text()
    assert re.search(r"\| rotnist/lenet5 \| [\d.]+ \| 1.00× \|", text)
    assert re.search(r"\| dilation( \| [\d.]+×?){4} \|", text)
    assert "a tenth of the pixels" in text
    assert "against the reference | passed" in text
    assert re.search(r"Launches.*\| rotnist/lenet5 \| \d\d \| \d\d \|", text, re.S)
    assert "Did you mean 'drive/cde6'" in cli("bench", "--network", "drive/cde").err


def test_networks_and_layers_stand_beside_the_u_net(monkeypatch):
    pdegcnn.register_layer("mine", "r2")(lambda inputs, outputs: torch.nn.Conv2d(inputs, outputs, 1))
    monkeypatch.setattr(baselines, "all_layers", lambda: {name: LAYERS[name] for name in ("mine", "cde_r3")})
    monkeypatch.setattr(Workloads, "image", torch.rand(1, 3, 16, 16))
    monkeypatch.setattr(Workloads, "small_patches", torch.rand(2, 3, 16, 16))
    succeed("bench", "unet", "parts", "layers", *QUICK)
    text = Path("bench.md").read_text().replace("\\", "")
    assert re.search(r"\| folder/strided_unet( \| [\d.]+ \| 1.00×){2} \|", text)
    assert re.search(r"\| MONAI's UNet( \| [\d.]+ \| [\d.]+×){2} \|", text)
    assert int(re.search(r"\| folder/pde(?: \| [\d.]+ \| [\d.]+×){2} \| (\d+) \|", text)[1]) in range(150, 300)
    assert re.search(r"\| changes of grid( \| [\d.]+){3} \|", text)
    assert re.search(r"\| mine( \| [\d.]+ \| [\d.]+×){2} \|", text)
    assert "cde_r3" not in text


def test_a_report_fills_the_page():
    script = runpy.run_path(ROOT / "docs" / "update_performance.py")
    assert set(script["NETWORKS"]) <= set(suites.NETWORKS)
    filled = script["filled"]
    page = "<!-- run -->\n> old\n\n<!-- table: Second -->\n| old |\n\nProse.\n"
    report = "A machine.\n\n## First\n\n| 1 |\n\n## Second of two\n\n| a |\n| 2 |\n"
    assert filled(page, report) == "<!-- run -->\n> A machine.\n\n<!-- table: Second -->\n| a |\n| 2 |\n\nProse.\n"
    with pytest.raises(SystemExit, match="no table 'Third'"):
        filled("<!-- table: Third -->\n", report)
