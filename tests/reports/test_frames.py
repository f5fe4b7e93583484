import itertools
from pathlib import Path

import pandas as pd
import pytest
from report_support import reported, write_run
from support import python, write_record

from pdegcnn.reports.results import load_results


def test_each_key_that_varies_is_a_column_of_every_frame():
    for alpha, growth, seed in itertools.product((0.6, 0.8), (4, 8), (0, 1)):
        keys = {"model.alpha": alpha, "model.architecture": {"_target_": "dense", "growth": growth, "bias": True}}
        write_run("mine", [alpha, alpha / growth], keys, seed=seed)
    results = load_results("runs")
    first = ["run", "data", "network", "name", "seed", "model.architecture.growth", "model.alpha"]
    assert list(results.runs.columns[:8]) == [*first, "epochs"]
    assert list(results.cases.columns) == [*first, "split", "case", "group", "dice"]
    assert list(results.epochs.columns) == [*first, "epoch", "loss", "validation/dice"]
    assert (len(results.runs), len(results.cases), len(results.epochs)) == (8, 16, 16)
    table = results.runs.pivot_table("test/dice_mean", "model.alpha", "model.architecture.growth")
    assert table.loc[0.8, 4] == pytest.approx(0.5)
    by_run = results.cases.groupby("run")["dice"].mean()
    assert by_run.to_dict() == pytest.approx(results.runs.set_index("run")["test/dice_mean"].to_dict())

    assert "mine model.architecture.growth=4 model.alpha=0.6" in reported()[1]
    pd.testing.assert_frame_equal(pd.read_csv("runs/runs.csv"), results.runs, check_dtype=False)


def test_a_swept_loss_keeps_its_name_and_lists_can_be_grouped_by():
    for loss, augment in (("dice", ["flip"]), ({"_target_": "both", "dice_weight": 0.5}, [])):
        write_run("mine", [0.5], {"loss": loss, "data.augment": augment})
    results = load_results(Path("runs"))
    assert results.epochs.groupby("loss")["train/loss"].min().to_dict() == {"both": 0.5, "dice": 0.5}
    assert results.runs.groupby("data.augment")["loss.dice_weight"].count().to_dict() == {"[]": 1, "[flip]": 0}


def test_a_damaged_record_is_a_warning_and_older_runs_have_no_cases():
    write_record("drive/cde6", 0.5)
    write_record("drive/cnn6", 0.5).write_text("{")
    with pytest.warns(UserWarning, match="result.json is damaged"):
        results = load_results("runs")
    assert (results.runs["test/dice"].tolist(), results.cases["case"].tolist()) == ([0.5], [])


def test_the_commands_start_without_pandas():
    program = "import sys, pdegcnn.cli, pdegcnn.reports.formats; sys.exit('pandas' in sys.modules)"
    assert python("-c", program).status == 0
