import csv
import re
import runpy
from contextlib import nullcontext
from pathlib import Path

import pytest
from report_support import without_figures
from support import ROOT, cli, succeed, write_record

from pdegcnn.reports.protocol import protocol_differences
from pdegcnn.reports.results import read_results


@pytest.fixture(autouse=True)
def _quick(request):
    with nullcontext() if "every_format" in request.node.name else without_figures():
        yield


def test_seeds_are_pooled_and_set_beside_the_paper_with_what_differs():
    for seed, dice in enumerate((0.80, 0.81, 0.82)):
        write_record("drive/cde6", dice, f"seed={seed}")
    write_record("drive/cde6", 0.7, "budget=0.1667", "model.alpha=0.8")
    write_record("rotnist/cde4", 0.0123, "data.rotation=180")
    write_record("drive/cnn6", 0.5, "data.validation=0.2", split="validation")
    printed, text = succeed("report", "runs").out, Path("runs/report.md").read_text()
    assert "0.8100 ± 0.0100" in printed
    assert "| 6,000 | 0.8100 ± 0.0100 | 3 | 0.8115 ± 0.0018 | 3 of 10 seeds |" in text
    assert "| 0.7000 | 1 | 0.8115 ± 0.0018 | 10 of 60 epochs; model.alpha=0.8; 1 of 10 seeds |" in text
    assert re.search(r"## Digits, rotated by ±180°: test set\n[^#]*1.23 %.*1.10 ± 0.10 % \| data.rotation=180", text)
    assert re.search(r"## DRIVE: validation set\n[^#]*not the test set", text)
    assert "| 60 | 12.0 | 3.5 | 6.8 | Some CPU, AVX2, 2 threads |" in text
    assert "| 400 | 5,600 | 6,000 |" in text
    rows = list(csv.DictReader(Path("runs/report.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["std"]) for row in rows if row["seeds"] == "3"] == pytest.approx([0.01])
    beside = {row["network"].split()[0]: row["paper_mean"] for row in rows}
    assert beside == {"drive/cde6": "0.8115", "rotnist/cde4": "0.011", "drive/cnn6": ""}  # the last is not of the test


def test_a_run_under_the_authors_protocol_stands_beside_the_paper_too():
    write_record("authors/cde12", 0.81)
    succeed("report", "runs")
    assert "| 0.8100 | 1 | 0.8220 ± 0.0007 | 1 of 10 seeds |" in Path("runs/report.md").read_text()


@pytest.mark.parametrize(("others", "departs"), [("", False), (", {_target_: my.Averaging}", True)])
def test_keeping_each_epochs_weights_is_no_departure_from_the_protocol(others, departs):
    saving = "{_target_: lightning.pytorch.callbacks.ModelCheckpoint, save_top_k: -1}"
    write_record("authors/cde12", 0.81, f"trainer.callbacks=[{saving}{others}]")
    [[row]] = read_results(Path("runs")).sections.values()
    assert ("trainer.callbacks" in protocol_differences(row)) == departs


def test_the_papers_protocol_comes_first():
    write_record("drive/cnn6", 0.5, "data.validation=0.2", split="validation")
    write_record("drive/cnn6", 0.5, "budget=0.5")
    write_record("rotnist/lenet5", 0.5, "data.rotation=90")
    write_record("rotnist/cde4", 0.5)
    write_record("drive/cde6", 0.5)
    assert list(read_results(Path("runs")).sections) == [
        "DRIVE: test set",
        "Digits, upright: test set",
        "Digits, rotated by ±90°: test set",
        "DRIVE: test set, 50 % of the epochs",
        "DRIVE: validation set",
    ]


def test_a_record_whose_budget_is_no_number_is_named():
    path = write_record("drive/cde6", 0.5)
    path.write_text(path.read_text().replace('"budget": 1.0', '"budget": "half"'))
    assert f"{path} is not a whole run record" in cli("report", "runs").err


def test_planned_lists_only_configs_without_any_record(monkeypatch):
    experiments = ["alpha", "depth", "digits", "drive", "paper", "rite"]
    monkeypatch.setattr("pdegcnn.sweeps.planned.shipped_experiments", lambda: experiments)
    write_record("rotnist/cde4", 0.01, "seed=3", "data.root=anywhere")
    write_record("rotnist/lenet5", 0.02, "optim.lr=0.001")
    write_record("rite/cde6", 0.6, "model.mask_classes=4")
    printed = succeed("report", "runs", "--planned").out
    assert "Experiment rite, not run: rite/cnn6, rite/gcnn6.\n" in printed
    assert "Experiment digits, not run: rotnist/lenet5, rotnist/gcnn4.\n" in printed
    assert "Experiment depth, not run: all of it." in printed  # though it shares a config with alpha
    assert "Experiment paper" not in printed
    assert "not run" not in succeed("report", "runs").out


def test_names_stay_text_in_every_format():
    write_record("drive/cde6", 0.5, r"name==1+1 <script>[red]a|b_c$\frac$%&\input{x}" + "\x1b[2J")
    printed = succeed("report", "runs").out
    files = {suffix: Path(f"runs/report.{suffix}").read_text() for suffix in ("md", "csv", "tex", "html")}
    assert "<script>[red]a|b_c" in printed
    assert "\x1b" not in printed
    assert "&lt;script&gt;" in files["html"]
    assert "<script>" not in files["html"]
    assert r"\<script\>\[red\]a\|b_c" in files["md"]
    assert ",'=1+1 " in files["csv"]
    assert r"b\_c\$\textbackslash{}frac\$\%\&\textbackslash{}input\{x\}" in files["tex"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format_version": 1', "is damaged"),
        ('{"format_version": 99}', "Upgrade pdegcnn"),
        ('{"format_version": 1}', "not a whole run record"),
    ],
)
def test_a_bad_record_is_named_and_costs_no_other(content, message):
    write_record("drive/cde6", 0.5)
    write_record("drive/cnn6", 0.5).write_text(content)
    outcome = cli("report", "runs")
    assert outcome.status == 1
    assert message in outcome.out
    assert "0.5000" in Path("runs/report.md").read_text()


def test_a_copied_run_counts_once_and_an_empty_folder_is_explained():
    assert "no finished run" in cli("report", ".").err
    original = write_record("drive/cde6", 0.5)
    Path("runs/result.json").write_bytes(original.read_bytes())
    assert "repeats a seed" in succeed("report", "runs").out


@pytest.mark.parametrize("name", ["results.md", "volumes.md"])
def test_the_results_page_is_what_the_committed_records_give(name):
    page = (ROOT / "docs" / name).read_text()
    bare = re.sub(r"(?<=-->\n)(\|.*\n)*", "", page)
    assert bare != page == runpy.run_path(ROOT / "docs" / "update_results.py")["filled"](bare), "run `make results`"
