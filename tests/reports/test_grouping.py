"""Which runs are seeds of one row, and which rows share a table."""

import json
import shutil
from pathlib import Path

import pytest
from report_support import reported, without_figures, write_networks, write_run
from support import TINY, cli, succeed, write_masks_folder

from pdegcnn.reports.plots import make_plots
from pdegcnn.reports.results import read_results

HEADER = "# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.\n"


def seeds_by_label():
    return {row.label: sorted(row.seeds) for row in read_results(Path("runs")).rows}


def test_edited_code_is_another_network():
    for seed, version in ((0, "old"), (1, "old"), (0, "new"), (2, "new")):
        write_run("mine", [0.5], seed=seed, code={"layer.py": version, "helpers.py": "same"})
    write_run("unet", [0.5])
    text, rows = reported()
    assert sorted(seeds_by_label().values()) == [[0], [0, 1], [0, 2]]
    assert [name.partition("=")[0] for name in rows] == ["mine code", "mine code", "unet"]
    assert "The runs of mine used different versions of layer.py, so they are not pooled." in text


def test_runs_without_a_digest_are_not_pooled_with_those_that_have_one():
    write_run("mine", [0.5], seed=0)
    write_run("mine", [0.5], seed=1, code={"layer.py": "new"})
    text, rows = reported()
    assert (len(rows), rows["mine code=unrecorded"]["seeds"]) == (2, "1")
    assert "did not record their code, so they are not pooled with those that used layer.py" in text


def test_a_line_does_not_join_two_versions_of_the_code():
    for alpha, version in ((0.6, "old"), (0.8, "new")):
        write_run("mine", [0.5], {"model.alpha": alpha}, code={"layer.py": version})
    assert "alpha" not in [plot.name for plot in make_plots(read_results(Path("runs")).rows)]
    assert "different versions of layer.py" in reported()[0]


def test_an_unused_key_sets_no_rows_apart_and_is_in_no_plot():
    write_run("pde", [0.5], seed=0)  # as an earlier release stored it
    for seed, alpha in ((1, 0.6), (2, 1.0)):
        write_run("pde", [0.5], {"model.alpha": alpha}, seed=seed, unused_keys=["model.alpha"])
    assert seeds_by_label() == {"pde": [0, 1, 2]}
    assert "model.alpha" not in read_results(Path("runs")).runs
    assert "do not use that key" in cli("report", "runs", "--x", "model.alpha").err


def test_a_key_is_plotted_only_for_the_layers_that_use_it():
    write_run("net", [0.1], {"model.layer": "cnn", "model.alpha": 0.5}, unused_keys=["model.alpha"])
    for alpha in (0.5, 0.8):
        write_run("net", [alpha], {"model.alpha": alpha})
    results = read_results(Path("runs"))
    assert "net model.layer=cnn" in seeds_by_label()
    (panel,) = (plot.figure.axes[0] for plot in make_plots(results.rows) if plot.name == "alpha")
    assert [line.get_xdata().tolist() for line in panel.lines] == [[0.5, 0.8]]
    assert results.runs.set_index("model.layer")["model.alpha"].isna().groupby(level=0).all().to_dict() == {
        "cde": False,
        "cnn": True,
    }


def test_changed_data_never_shares_a_table():
    write_run("pde", [0.5], seed=0, data_identity="before")
    write_run("pde", [0.5], seed=1, data_identity="after")
    assert [len(rows) for rows in read_results(Path("runs")).sections.values()] == [1, 1]


def test_a_module_whose_data_is_not_known_is_never_called_equal():
    for name, site in (("a", "north"), ("b", "north"), ("b", "south")):
        module = {"_target_": "mine.Data", "folder": "data"}  # a record has no paths, but config.yaml does
        folder = write_run(name, [0.5, 0.6], {"data.module": module}, data_identity=None)
        stored = {"data": {"module": module | {"folder": f"/{site}/data"}}}
        (folder / "config.yaml").write_text(HEADER + json.dumps(stored))
    assert sorted(map(len, read_results(Path("runs")).sections.values())) == [1, 2]
    text, _ = reported("--baseline", "a")
    assert "Equal: data" not in text
    assert "Not known to be equal: data and split" in text


def test_a_dataset_is_known_by_its_content_and_not_by_its_name():
    write_masks_folder("north/data"), write_masks_folder("south/data", size=24)
    shutil.copytree("north/data", "copy")
    for root, seed in (("north/data", 0), ("south/data", 0), ("south/data", 1), ("copy", 1)):
        succeed("train", "folder/cde6", *TINY, f"data.root={root}", f"seed={seed}", "trainer.max_epochs=1")
    assert [len(row.seeds) for row in read_results(Path("runs")).rows] == [2, 2]

    for path in Path("runs").glob("*seed=0*/result.json"):  # a run without an identity is known only by its folder
        path.write_text(json.dumps(json.loads(path.read_text()) | {"data_identity": None}))
    results = read_results(Path("runs"))
    assert sorted(len(row.seeds) for row in results.rows) == [1, 1, 2]
    assert [title for title in results.sections if "south/data" in title]


CUTS = {
    "whole lines": lambda text: "".join(text.splitlines(keepends=True)[:-5]),
    "the last digits": lambda text: text[:-4],
    "all but the header": lambda text: text.partition("\n")[0] + "\n",
    "everything": lambda text: "",
}


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("cut", CUTS)
def test_a_cut_cases_file_is_named_and_changes_no_mean(cut, counted):
    fields = {} if counted else {"cases": None}
    path = write_networks({"unet": 0, "ours": 0.1, "gcnn": 0.1}, **fields)["ours", 1] / "cases.csv"
    _, before = reported("--baseline", "unet")
    path.write_text(CUTS[cut](path.read_text()))
    text, after = reported("--baseline", "unet")
    assert f"{path} is damaged" in text
    assert "A cases.csv of ours is damaged" in text.partition("The report is")[2]
    assert [float(row["mean"]) for row in after.values()] == pytest.approx([float(r["mean"]) for r in before.values()])
    assert (after["ours"]["seeds"], after["ours"]["low"], after["gcnn"]["low"]) == ("3", "", before["gcnn"]["low"])


def test_a_single_older_run_is_checked_against_its_list_of_files():
    shutil.copytree(Path(__file__).parents[1] / "released/v2/volumes", "runs/run")
    splits = json.loads(Path("runs/run/data.json").read_text())["splits"]
    lines = [f"{split},{name},{name},0.5\n" for split in ("validation", "test") for name in splits.get(split, ())]
    for kept, damaged in ((lines, False), (lines[:-1], True)):
        Path("runs/run/cases.csv").write_text("".join(["split,case,group,dice\n", *kept]))
        assert ("cases.csv is damaged" in reported()[0]) == damaged


def test_a_cut_result_is_named_in_the_verdict_and_in_every_file():
    path = write_networks({"unet": 0, "ours": 0.1})["ours", 2] / "result.json"
    path.write_text(path.read_text()[:200])
    with without_figures():
        outcome = cli("report", "runs", "--baseline", "unet")
    assert outcome.status == 1
    assert "This leaves out 1 run" in outcome.out
    assert all(f"{path} is damaged" in Path(f"runs/report.{kind}").read_text() for kind in ("md", "tex", "html"))
