from pathlib import Path

import pytest
from report_support import reported, write_run
from support import succeed, write_masks_folder

from pdegcnn.reports.plots.networks import intervals
from pdegcnn.reports.results import read_results
from pdegcnn.reports.titles import Metric


def write_learning_rates():
    for seed in (0, 1):
        for lr in (1e-9, 0.03):
            scores = {"dice": [0.5 + lr, 0.6 + seed / 10], "false_alarm": [0.0, 1.0 * seed]}
            write_run("net", scores, {"optim.lr": lr}, seed=seed)


@pytest.mark.parametrize(("typed", "label"), [("1e-9", "1e-09"), ("3e-2", "0.03")])
def test_a_number_in_the_baseline_may_be_spelt_as_it_was_in_the_sweep(typed, label):
    write_learning_rates()
    _, rows = reported("--baseline", f"optim.lr={typed}")
    assert {row["baseline"] for row in rows.values()} - {""} == {f"net optim.lr={label}"}


def test_a_long_axis_label_leaves_room_for_a_single_interval():
    write_learning_rates()
    rows = [row for row in read_results(Path("runs"), "optim.lr=1e-09").rows if row.differences]
    figure = intervals(rows, [Metric.of(rows, "false_alarm")])
    figure.draw_without_rendering()
    (panel,) = figure.axes
    assert panel.get_xlabel().count("\n") == 2
    assert panel.get_tightbbox().y0 >= 0
    assert panel.bbox.height / figure.dpi > 0.2


def test_a_network_is_not_known_by_a_layer_that_it_does_not_use():
    keys = [f"data.root={write_masks_folder('set')}", "model.width=2", "data.patch_size=16", "data.batch_size=2"]
    outcome = succeed("sweep", "folder/cde6,folder/strided_unet", *keys, "--baseline", "cde", "--dry-run")
    assert "since the architecture strided_unet does not use it" in outcome.err
