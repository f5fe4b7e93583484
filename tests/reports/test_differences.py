import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import TINY, cli, result, succeed, write_masks_folder, write_record

from pdegcnn.reports.results import read_results
from pdegcnn.scores.table import write_cases


def write_run(source, scores, *overrides, first=0, split="test", identity="same", **columns):
    """`scores` are those of cases `first`, `first` + 1, and so on."""
    path = write_record(source, 0.123, *overrides, split=split)
    record = json.loads(path.read_text())
    if "label" in columns:
        record[split]["balanced_accuracy"] = 0.5
    path.write_text(json.dumps(record | {"data_identity": identity}))
    columns = {"dice" if record["task"] == "segmentation" else "error": scores} | columns
    keys = [{"split": split, "case": f"{first + n}.png", "group": f"{first + n}.png"} for n in range(len(scores))]
    write_cases(
        path.with_name("cases.csv"), [key | {c: v[n] for c, v in columns.items()} for n, key in enumerate(keys)]
    )
    return path.parent


def reported(*options):
    printed = succeed("report", "runs", *options).out
    rows = csv.DictReader(Path("runs/report.csv").read_text("utf-8-sig").splitlines())
    return " ".join(printed.split()), {row["network"]: row for row in rows}


@pytest.fixture(autouse=True)
def _no_plots(request, monkeypatch):
    if "page" not in request.node.name:
        monkeypatch.setattr("pdegcnn.reports.report.make_plots", lambda rows: [])


def three_networks(seeds=3):
    random = np.random.default_rng(0)
    cases = random.uniform(0.5, 0.8, 20)
    for name, lead in (("folder/unet", 0), ("folder/tuned", 0.1), ("folder/gcnn", 0.001)):
        for seed in range(seeds):
            dice = cases + lead + random.normal(0, 0.01, 20) + random.normal(0, 0.005)
            write_run(name, dice, f"seed={seed}", "data.root=set", hd95=30 * (1 - dice))


def test_the_page_and_the_terminal_say_who_leads_and_what_cannot_be_told():
    three_networks()
    text, rows = reported("--baseline", "folder/unet")
    lead, level = rows["folder/tuned"], rows["folder/gcnn"]
    assert (lead["baseline"], rows["folder/unet"]["difference"]) == ("folder/unet", "")
    assert float(lead["difference"]) == pytest.approx(float(lead["mean"]) - float(rows["folder/unet"]["mean"]))
    assert 0 < float(lead["low"]) < 0.1 < float(lead["high"])
    assert float(level["low"]) < 0 < float(level["high"])
    assert "On 20 test cases, folder/tuned is significantly better than the baseline folder/unet." in text
    assert "not significant" in text.rpartition("folder/gcnn has")[2]
    assert "Not equal: learning rate, parameters." in text
    assert text.count("optim.optimizer=soap") == 1
    assert max(map(len, succeed("report", "runs", "--baseline", "folder/unet").out.splitlines())) <= 100
    markdown, page = Path("runs/report.md").read_text(), Path("runs/report.html").read_text()
    assert [line for line in markdown.splitlines() if "folder/tuned | HD95 | −" in line and line.endswith("better |")]
    assert all(words in page for words in ("better than the baseline", "with 95 % intervals", "against training time"))


def test_one_run_a_side_names_no_winner():
    three_networks(seeds=1)
    text, rows = reported("--baseline", "folder/unet")
    assert "training noise is not measured, so no winner is named" in text
    assert (rows["folder/tuned"]["low"], "significantly" in text) == ("", False)


def test_a_baseline_must_be_one_row():
    for depth in (6, 8):
        write_run("folder/unet", [0.5, 0.6], f"model.depth={depth}")
    assert "could be any of" in cli("report", "runs", "--baseline", "folder/unet").err
    assert "no finished run of the baseline 'unit'" in cli("report", "runs", "--baseline", "unit").err
    assert reported("--baseline", "model.depth=6")[1]["folder/unet model.depth=8"]["difference"] == "0.0"


def test_a_lower_error_leads_and_rare_classes_are_looked_after():
    labels = ["common"] * 180 + ["rare"] * 20
    for seed in range(3):
        ignores_the_rare, careful = np.arange(200) >= 180, np.arange(200) < 50 + seed
        write_run("folder/tuned_classes", 1.0 * ignores_the_rare, f"seed={seed}", label=labels, predicted=labels)
        write_run("folder/unet_classes", 1.0 * careful, f"seed={seed}", label=labels, predicted=labels)
    text, rows = reported("--baseline", "folder/unet_classes")
    assert float(rows["folder/tuned_classes"]["difference"]) == pytest.approx(0.1 - 0.255)
    assert "folder/tuned_classes is significantly better" in text
    assert "With each class weighted equally, the accuracy of folder/tuned_classes is worse, by 0.358" in text


def test_folds_are_joined_so_that_every_case_counts_once():
    for seed, fold, scores, first in [(0, 0, [0.2] * 3, 0), (0, 1, [1.0], 3), (1, 0, [0.6] * 3, 0), (1, 1, [1.0], 3)]:
        write_run(
            "folder/unet", scores, "data.folds=2", f"data.fold={fold}", f"seed={seed}", first=first, split="validation"
        )
    write_run("folder/unet", [0.0] * 3, "data.folds=2", "seed=2", split="validation")
    write_run("folder/gcnn", [0.9] * 3, "data.folds=2", split="validation")
    text, rows = reported("--baseline", "folder/unet")
    assert (float(rows["folder/unet"]["mean"]), rows["folder/unet"]["seeds"]) == (pytest.approx((0.4 + 0.7) / 2), "2")
    assert rows["folder/gcnn"]["difference"] == ""
    for remark in ("seed=2 lacks folds", "folder/gcnn has only 1 of its 2 folds", "scored on other cases"):
        assert remark in text


def test_runs_without_cases_get_a_difference_but_no_interval():
    for seed in range(2):
        write_record("drive/cde6", 0.8, f"seed={seed}"), write_record("drive/cnn6", 0.7, f"seed={seed}")
    text, rows = reported("--baseline", "drive/cnn6")
    assert (float(rows["drive/cde6"]["difference"]), rows["drive/cde6"]["low"]) == (pytest.approx(0.1), "")
    assert "no winner is named" in text


@pytest.mark.parametrize("released", [False, True])
def test_a_set_is_known_by_its_content_and_not_by_its_name(released):
    write_masks_folder("north/data"), write_masks_folder("south/data", size=24)
    shutil.copytree("north/data", "copy")
    for root, seed in (("north/data", 0), ("south/data", 0), ("south/data", 1), ("copy", 1)):
        succeed("train", "folder/cde6", *TINY, f"data.root={root}", f"seed={seed}", "trainer.max_epochs=1")
    for path in Path("runs").glob("*seed=0*/result.json") if released else ():
        path.write_text(json.dumps(json.loads(path.read_text()) | {"data_identity": None}))
    sections = read_results(Path("runs")).sections
    seeds = sorted(len(row.seeds) for rows in sections.values() for row in rows)
    assert seeds == ([1, 1, 2] if released else [2, 2])  # an older run is known only by its place
    assert [title for title in sections if "south/data" in title or title == "data: test set"]


def test_flawless_answers_on_a_few_cases_prove_no_equality():
    labels = list("aaaaab")
    for name, seed in itertools.product(("folder/tuned_classes", "folder/unet_classes"), range(2)):
        write_run(name, [0.0] * 6, f"seed={seed}", label=labels, predicted=labels)
    text, rows = reported("--baseline", "folder/unet_classes")
    assert float(rows["folder/tuned_classes"]["high"]) == pytest.approx(1 - 0.05 ** (1 / 6))
    assert "balanced accuracy +" not in text  # one case of a class has no spread


def test_the_verdict_owns_up_to_warnings_and_to_missing_and_damaged_files():
    three_networks(seeds=2)
    leaky, other = (
        write_run("folder/cde6", [0.5] * 20, "data.root=set", f"data.seed={n}", identity=i)
        for n, i in ((0, "same"), (1, "other"))
    )
    (leaky / "result.json").write_text(json.dumps(result(leaky) | {"notes": ["Warning: copies are scored."]}))
    (other / "config.yaml").write_text("# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.\ndata:")
    manifest = {"format_version": 1, "runs": [{"folder": "gone", "label": "mine seed=0", "failed": True}]}
    Path("runs/sweep.json").write_text(json.dumps(manifest))
    text, _ = reported("--baseline", "folder/unet")
    for words in ("copies are scored.", "Read the warnings", "leaves out 1 run", "(data.seed=1) has no finished run"):
        assert words in text

    (leaky / "cases.csv").write_text("what,is,this")
    text, rows = reported("--baseline", "folder/unet")
    assert "cases.csv is damaged" in text
    assert len(rows) == 4
