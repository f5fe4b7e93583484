import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from report_support import reported, write_networks, write_run
from support import cli, succeed

from pdegcnn.reports.plots import make_plots, requested_plots
from pdegcnn.reports.results import read_results


def write_grid(alphas=(0.55, 0.7), depths=(4, 6), seeds=2, **keys):
    for alpha, depth, seed in itertools.product(alphas, depths, range(seeds)):
        scores = {"dice": [alpha + depth / 100 + seed / 50 - 0.05], "hd95": [10.0 * depth]}
        write_run("mine", scores, {"model.alpha": alpha, "model.depth": depth} | keys, seed=seed, units={"hd95": "mm"})


def figures(baseline=None):
    return {plot.name: plot.figure for plot in make_plots(read_results(Path("runs"), baseline).rows)}


def requested(x, y=None):
    ((_, plot),) = requested_plots(list(read_results(Path("runs")).sections.values()), x, y)
    return plot.figure.axes[0]


def test_each_figure_is_a_png_and_a_pdf_of_one_column_and_the_page_is_self_contained():
    write_grid(depths=[4], seeds=1)
    Path("runs/preface.md").write_text("# My *own* title")
    succeed("report", "runs", "--out", "elsewhere")
    markdown = Path("elsewhere/report.md").read_text()
    assert markdown.startswith("# My *own* title\n\nScores are")
    names = re.findall(r"!\[.*\]\((.*)\.png\)", markdown)
    assert names == ["report_alpha_1", "report_seeds_1", "report_loss_1", "report_validation_1"]
    for name in names:
        assert Path(f"elsewhere/{name}.png").read_bytes().startswith(b"\x89PNG")
        pdf = Path(f"elsewhere/{name}.pdf").read_bytes()
        assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(3.4 * 72)
        assert b"/Type3" not in pdf
    assert re.findall(r'(?:src|href)="(.{5})', Path("elsewhere/report.html").read_text()) == ["data:"] * 4


def test_two_swept_keys_give_lines_with_error_bars_and_a_heat_map():
    write_grid()
    found = figures()
    panel = found["alpha"].axes[0]
    line, _, (bars,) = panel.containers[0]
    np.testing.assert_allclose(line.get_xydata(), [[0.55, 0.60], [0.7, 0.75]])
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(2 * np.std([0, 0.02], ddof=1))
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("α", "test Dice")
    assert [text.get_text() for text in found["alpha"].legends[0].texts] == ["depth = 4", "depth = 6"]

    panel = found["depth_alpha"].axes[0]
    np.testing.assert_allclose(panel.collections[0].get_array(), [[0.60, 0.75], [0.62, 0.77]])
    assert (panel.get_ylabel(), panel.get_xlabel(), panel.patches[0].get_xy()) == ("depth", "α", (1, 1))


def test_a_config_gives_its_own_label():
    write_grid(depths=[4], label="Ours, $5")
    write_grid(depths=[4], name="theirs")
    assert [text.get_text() for text in figures()["alpha"].legends[0].texts] == [r"Ours, \$5", "theirs"]
    assert "mine model.alpha=0.7" in reported()[1]
    assert r"Ours, \$5, $\alpha$ = 0.7 &" in Path("runs/report.tex").read_text()


def test_any_key_is_plotted_against_any_score():
    for weight in (0.5, 2):
        write_grid([0.6], [int(4 * weight)], 1, **{"model.depth": 4, "loss": {"_target_": "a", "dice_weight": weight}})
    panel = requested(["loss.dice_weight"], "hd95")
    assert panel.lines[0].get_xydata().tolist() == [[0.5, 20], [2, 80]]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("dice weight", "test HD95 (mm)")
    text, _ = reported("--x", "loss.dice_weight", "--y", "test/hd95")
    assert "runs/report_hd95_against_dice_weight_1.pdf" in text
    assert Path("runs/report_hd95_against_dice_weight_1.pdf").exists()


def test_a_key_that_divides_the_tables_can_be_an_axis_and_so_can_a_name():
    for budget, layer in itertools.product((0.5, 1.0), ("cde", "cnn")):
        write_run("mine", [budget / 2], {"budget": budget, "model.layer": layer})
    np.testing.assert_allclose(requested(["budget"]).lines[0].get_xydata(), [[0.5, 0.3], [1, 0.55]])
    assert [label.get_text() for label in requested(["budget", "model.layer"]).get_yticklabels()] == ["cde", "cnn"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--x alpha", "Did you mean 'model.alpha'?"),
        ("--x seed", "runs.csv has each run"),
        ("--y hd59", "Did you mean 'hd95'?"),
        ("--y validation/dice", "no run has that metric"),
        ("--x model.alpha --x model.width", "No runs differ only in"),
        ("--x model.alpha --x model.alpha", "two different ones"),
    ],
)
def test_a_plot_that_cannot_be_made_is_refused_before_anything_is_written(options, message):
    write_grid(seeds=1)
    outcome = cli("report", "runs", *options.split())
    assert (outcome.status, message in outcome.err, Path("runs/report.md").exists()) == (2, True, False)


def test_a_comparison_shows_its_intervals_and_a_large_sweep_only_its_best_rows():
    write_networks({f"net{number:02}": number / 100 for number in range(15)}, seeds=2)
    found = figures("net00")
    rows = read_results(Path("runs"), "net00").rows
    bars = found["intervals"].axes[0].containers[0][2][0].get_segments()[0][:, 0]
    assert tuple(bars) == pytest.approx(rows[1].differences["dice"].bounds)
    assert [text.get_text() for text in found["time"].legends[0].texts] == [row.label for row in (rows[0], *rows[4:])]
