import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
from report_support import reported, without_figures, write_networks, write_run
from support import cli, succeed, write_record

from pdegcnn.reports.budget import RowBudget, SweepBudget, Trial

THREE = {"unet": 0, "tuned": 0.1, "gcnn": 0.001}


def write_classifier(name, errors, labels, seed):
    columns = {"label": labels, "predicted": labels, "error": 1.0 * np.array(errors)}
    write_run(name, columns, seed=seed, task="classification", pooled={"balanced_accuracy": 0.5})


def test_the_page_and_the_terminal_say_who_is_better_and_what_is_not_significant():
    write_networks(THREE)
    text, rows = reported("--baseline", "unet")
    better, alike = rows["tuned"], rows["gcnn"]
    assert (better["baseline"], rows["unet"]["difference"]) == ("unet", "")
    assert float(better["difference"]) == pytest.approx(float(better["mean"]) - float(rows["unet"]["mean"]))
    assert 0 < float(better["low"]) < 0.1 < float(better["high"])
    assert float(alike["low"]) < 0 < float(alike["high"])
    assert "On 20 test cases, tuned is significantly better than the baseline unet." in text
    assert "not significant" in text.rpartition("gcnn has")[2]
    assert "Equal: data and split, training time (10 s)" in text
    assert "alone causes" not in text
    with without_figures():
        assert max(map(len, succeed("report", "runs", "--baseline", "unet").out.splitlines())) <= 100
    markdown, page = Path("runs/report.md").read_text(), Path("runs/report.html").read_text()
    assert [line for line in markdown.splitlines() if "tuned | HD95 | −" in line and line.endswith("20–0 | better |")]
    assert "better than the baseline" in page


def test_what_differs_is_not_called_equal_and_a_shared_recipe_is_given_once():
    for name, learning_rate in (("a", 0.01), ("b", 0.02)):
        keys = {"optim.lr": learning_rate, "optim.optimizer": "soap"}
        write_run(name, [0.5, 0.6], keys, training_seconds=1000 * learning_rate)
    text, _ = reported("--baseline", "a")
    assert "Not equal: training time (10 to 20 s), learning rate." in text
    assert text.count("optim.optimizer=soap") == 1


@pytest.mark.parametrize(
    ("baseline", "tried", "chosen", "expected"),
    [
        ("unet", [0.1, 0.2, 0.4], 0.4, ["unet chose the highest optim.lr of its search, 0.4"]),
        (
            "tuned",
            [0.4, 0.1],
            0.1,
            [f"{name} chose the lowest optim.lr of its search, 0.1" for name in ("gcnn", "unet")],
        ),
        ("unet", [0.1, 0.2, 0.4], 0.2, []),
        ("unet", [0, 0.2], 0, []),
        ("unet", [0.2], 0.2, []),
        ("unet", ["a", "b"], "b", []),
    ],
)
def test_a_network_that_lost_at_an_end_of_its_search_is_named(baseline, tried, chosen, expected):
    write_networks(THREE)
    trials = [Trial({"optim.lr": value}, 0.5, value == chosen) for value in tried]
    runs = [folder.name for folder in Path("runs").iterdir()]
    SweepBudget(rows={"all": RowBudget(None, trials, runs)}).write(Path("runs"))
    text, _ = reported("--baseline", baseline)
    assert sorted(re.findall(r"\w+ chose the .*?(?=, so a wider)", text)) == expected


def test_one_run_a_side_names_no_winner():
    write_networks(THREE, seeds=1)
    text, rows = reported("--baseline", "unet")
    assert "training noise is not measured, so no winner is named" in text
    assert (rows["tuned"]["low"], "significant" in text) == ("", False)


def test_a_baseline_must_be_one_row():
    for depth in (6, 8):
        write_run("folder/unet", [0.5, 0.6], {"model.depth": depth})
    assert "could be any of" in cli("report", "runs", "--baseline", "folder/unet").err
    assert "no finished run of the baseline 'unit'" in cli("report", "runs", "--baseline", "unit").err
    assert reported("--baseline", "model.depth=6")[1]["folder/unet model.depth=8"]["difference"] == "0.0"


@pytest.mark.parametrize("name", ["cnn", "model.layer=cnn", "The usual one"])
def test_a_baseline_is_found_by_its_layer_or_its_label(name):
    write_run("plain", [0.5], {"model.layer": "cnn", "label": "The usual one"})
    write_run("ours", [0.6], {"model.layer": "cde"})
    write_run("theirs", [0.7], {"model.layer": "cnn", "model.network": "monai.UNet"})
    assert reported("--baseline", name)[1]["ours"]["baseline"] == "plain"


def test_a_lower_error_is_better_and_rare_classes_are_looked_after():
    labels = ["common"] * 180 + ["rare"] * 20
    for seed in range(3):
        write_classifier("ignores_the_rare", np.arange(200) >= 180, labels, seed)
        write_classifier("careful", np.arange(200) < 50 + seed, labels, seed)
    text, rows = reported("--baseline", "careful")
    assert float(rows["ignores_the_rare"]["difference"]) == pytest.approx(0.1 - 0.255)
    assert "ignores_the_rare is significantly better" in text
    assert "error 10.00 % against 25.50 %: −15.50 points" in text
    assert "With each class weighted equally, the accuracy of ignores_the_rare is worse, by 0.358" in text


@pytest.mark.parametrize("seeds", [2, 3])
def test_flawless_answers_on_a_few_cases_prove_no_equality(seeds):
    for name, seed in itertools.product("ab", range(seeds)):
        write_classifier(name, [0] * 6, list("aaaaab"), seed)
    text, rows = reported("--baseline", "b")
    assert float(rows["a"]["high"]) == pytest.approx(1 - 0.05 ** (1 / 6))
    assert "balanced accuracy +" not in text  # one case of a class has no variance


def test_folds_are_joined_so_that_every_case_counts_once():
    for seed, fold, scores, first in [(0, 0, [0.2] * 3, 0), (0, 1, [1.0], 3), (1, 0, [0.6] * 3, 0), (1, 1, [1.0], 3)]:
        write_run("unet", scores, {"data.folds": 2, "data.fold": fold}, seed=seed, first=first, split="validation")
    write_run("unet", [0.0] * 3, {"data.folds": 2}, seed=2, split="validation")
    write_run("gcnn", [0.9] * 3, {"data.folds": 2}, split="validation")
    text, rows = reported("--baseline", "unet")
    assert (float(rows["unet"]["mean"]), rows["unet"]["seeds"]) == (pytest.approx((0.4 + 0.7) / 2), "2")
    assert rows["gcnn"]["difference"] == ""
    for remark in ("seed=2 lacks folds", "gcnn has only 1 of its 2 folds", "scored on other cases"):
        assert remark in text


def test_runs_without_cases_get_a_difference_but_no_interval():
    for seed in range(2):
        write_record("drive/cde6", 0.8, f"seed={seed}"), write_record("drive/cnn6", 0.7, f"seed={seed}")
    text, rows = reported("--baseline", "drive/cnn6")
    assert (float(rows["drive/cde6"]["difference"]), rows["drive/cde6"]["low"]) == (pytest.approx(0.1), "")
    assert "no winner is named" in text


def test_a_case_that_dominates_is_named_beside_the_median_and_the_cases_won():
    lead = np.append(np.linspace(-0.012, 0.006, 19), 0.4)
    for seed in range(3):
        write_run("ours", 0.5 + lead + seed / 1000, seed=seed)
        write_run("unet", np.full(20, 0.5 + seed / 1000), seed=seed)
    text, rows = reported("--baseline", "unet")
    assert float(rows["ours"]["difference"]) > 0.015
    assert float(rows["ours"]["median_difference"]) == pytest.approx(-0.0025)
    assert "It wins 7 and loses 12 of 20 cases. The median difference is −0.0025." in text
    assert "19.png alone causes most of the variance over the cases (95 % for ours)" in text


def test_a_network_that_finds_nothing_does_not_win_on_empty_masks():
    labelled = np.arange(40) < 10
    for seed in range(3):
        for name, dice, alarms in (("blank", 0, 0), ("trained", 0.5 + seed / 100, np.arange(40) % 2)):
            columns = {"dice": np.where(labelled, dice, np.nan), "false_alarm": np.where(labelled, np.nan, alarms)}
            write_run(name, columns, seed=seed)
    text, rows = reported("--baseline", "blank")
    assert float(rows["trained"]["difference"]) == pytest.approx(0.51)
    assert "On 40 test cases, 10 of which have a Dice, trained is significantly better" in text
    assert "false alarms on them is 50.00 % for trained (significantly worse) and 0.00 % for blank." in text
    assert "| Dice | false alarms | seeds |" in Path("runs/report.md").read_text()


def test_a_run_that_scored_empty_masks_is_averaged_over_the_same_cases_as_the_others():
    write_run("earlier", [0.2, 1.0, 0.4])
    write_run("later", [0.5, np.nan, 0.5])
    text, rows = reported("--baseline", "earlier")
    assert (float(rows["earlier"]["mean"]), float(rows["later"]["difference"])) == pytest.approx((0.3, 0.2))
    assert "Only some runs have a dice for 1.png" in text


@pytest.mark.parametrize(
    ("fields", "words"),
    [({"backend": "reference"}, "the reference backend"), ({"fallback": "The GPU was not used."}, "GPU was not used")],
)
def test_equal_time_is_not_claimed_after_a_fallback(fields, words):
    write_run("slowed", [0.5, 0.6], **fields)
    assert words in reported()[0]
    write_run("unet", [0.5, 0.6])
    text, _ = reported("--baseline", "unet")
    assert "Runs of slowed fell back" in text.partition("The report is")[2]
    assert "Not known to be equal: training time" in text
    assert "training time" not in text.partition("Equal:")[2].partition(".")[0]
    assert "times the training time" not in text


def test_the_verdict_owns_up_to_warnings_and_to_missing_runs():
    write_networks(THREE, seeds=2)
    write_run("leaky", [0.5] * 20, notes=["Warning: copies are scored."])
    other = write_run("other", [0.5] * 20, {"data.seed": 1}, data_identity="other")
    (other / "config.yaml").write_text("# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.\ndata:")
    manifest = {"format_version": 1, "runs": [{"folder": "gone", "label": "mine seed=0", "failed": True}]}
    Path("runs/sweep.json").write_text(json.dumps(manifest))
    text, _ = reported("--baseline", "unet")
    for words in ("copies are scored.", "Read the warnings", "leaves out 1 run", "(data.seed=1) has no finished run"):
        assert words in text
