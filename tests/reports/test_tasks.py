"""A report learns of a task only through its records."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from report_support import reported, write_networks, write_run

NOISE = np.random.default_rng(0).normal(0, 0.1, (2, 3, 12))
NOISE -= NOISE.mean((1, 2), keepdims=True)


def write_pair(columns, **fields):
    """`columns(0 or 1, noise)` gives the scores of a run of `unet` or of `ours`."""
    for (side, name), seed in itertools.product(enumerate(("unet", "ours")), range(3)):
        pooled = {key: value + side / 10 for key, value in fields.get("pooled", {}).items()}
        write_run(name, columns(side, NOISE[side, seed]), seed=seed, **fields | {"pooled": pooled})


def test_restoration_is_judged_by_psnr_in_decibels():
    fields = {"task": "restoration", "units": {"psnr": "dB"}, "higher_is_better": {"psnr": True, "mae": False}}
    write_pair(lambda side, noise: {"psnr": 28 + side + noise, "mae": 0.004 - side / 1000 + noise / 1e4}, **fields)
    text, rows = reported("--baseline", "unet")
    assert (rows["ours"]["metric"], float(rows["ours"]["difference"])) == ("psnr", pytest.approx(1))
    assert "ours is significantly better" in text
    assert "ours has PSNR 29.00 dB against 28.00 dB: +1.00 dB" in text
    markdown = Path("runs/report.md").read_text()
    assert "| PSNR (dB) | seeds | MAE |" in markdown
    assert "| 0.00300 |" in markdown
    assert "Dice" not in markdown


def test_an_auc_has_an_interval_but_no_cases_won():
    write_pair(lambda side, noise: {"auc": 0.7 + side / 5 + noise}, task="multilabel")
    text, rows = reported("--baseline", "unet")
    assert 0 < float(rows["ours"]["low"]) < 0.2
    assert (rows["ours"]["cases_won"], rows["ours"]["median_difference"], "median" in text) == ("", "", False)


def test_a_pooled_headline_gets_no_interval_and_the_verdict_goes_by_the_cases():
    fields = {"task": "tagging", "headline": "auc", "pooled": {"auc": 0.7, "auc/effusion": 0.6}}
    write_pair(lambda side, noise: {"error": 0.4 - side / 5 + noise / 10}, **fields)
    text, rows = reported("--baseline", "unet")
    assert (float(rows["ours"]["difference"]), rows["ours"]["low"]) == (pytest.approx(0.1), "")
    assert "ours is significantly better than the baseline unet. That goes by the error of each case." in text
    assert "AUC of effusion" in text


@pytest.mark.parametrize(("higher", "words"), [(False, "ours is significantly better"), (True, "unet is signif")])
def test_a_plugin_task_says_which_way_is_better(higher, words):
    fields = {"task": "counting", "higher_is_better": {"error": higher}}
    write_pair(lambda side, noise: {"error": 5 - 2 * side + noise}, **fields)
    text, _ = reported("--baseline", "unet")
    assert words in text
    assert "error 3.00 against 5.00" in text  # a count, and so not in percent


def test_a_unit_is_given_only_if_every_run_states_it():
    write_networks({"unet": 0}, seeds=1, units={"hd95": "mm"})
    assert "HD95 (mm)" in reported()[0]
    write_networks({"earlier": 0}, seeds=1)
    assert "mm" not in reported()[0].split("Hardware")[0]


def test_two_tasks_on_one_dataset_have_a_table_each():
    write_run("a", [0.5])
    write_run("b", {"psnr": [30.0]}, task="restoration")
    assert {row["data"] for row in reported()[1].values()} == {
        "set: test set (segmentation)",
        "set: test set (restoration)",
    }
