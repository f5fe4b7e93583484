import json
from pathlib import Path
from unittest import mock

import pytest
from support import (
    cli,
    result,
    save_nifti,
    succeed,
    tubes,
    write_class_folders,
    write_masks_folder,
    write_volumes_folder,
)
from sweep_support import fake_step_times, report_rows, run_jobs_here, skip_plots

from pdegcnn import InputError
from pdegcnn.comparison import budget
from pdegcnn.comparison.budget import Candidate, allocate, wall_seconds
from pdegcnn.comparison.candidates import build_experiment, points_of
from pdegcnn.comparison.dataset import _held_out
from pdegcnn.config.loading import load_config
from pdegcnn.datasets.overview import Overview
from pdegcnn.reports.budget import SweepBudget, Timing
from pdegcnn.sweeps import equal_time
from pdegcnn.sweeps.sweep import plan

SMALL = ["model.width=2", "model.final_width=2", "model.depth=3", "data.patch_size=16", "data.batch_size=4"]
SMALL += ["trainer.max_epochs=2", "optim.optimizer=adam"]


def candidate(step, overhead=20):
    return Candidate("net", Timing(0, step, 0, 0), overhead, overhead / 2, folds=1, trials=3, trial_share=0.25)


@pytest.mark.parametrize("slots", [1, 2, 7, None])
@pytest.mark.parametrize("minutes", [10, 20, 240])
def test_the_plan_fills_the_minutes(slots, minutes):
    field = [candidate(0.02), candidate(0.1, 30), candidate(0.05)]
    found = allocate(field, minutes, 40, slots, None)
    assert 40 + wall_seconds(field, found, slots) == pytest.approx(60 * minutes, rel=0.01)
    assert found.seconds >= 100 * 0.1
    assert (found.seeds, found.search) == (5, True) or minutes < 240


def test_a_busy_machine_gets_less_training_in_the_same_minutes():
    idle = candidate(0.02, overhead=0)
    busy = idle._replace(timing=Timing(0, 0.02, 0, 0, slowdown=2))
    assert [allocate([each], 25, 0, 1, seeds=3).seconds for each in (idle, busy)] == [400, 200]


def test_jobs_take_turns():
    assert wall_seconds([candidate(1, 10)] * 3, budget.Allocation(40, 3, True), 2) == 5 * (5 + 10) + 5 * (10 + 40)


def test_the_search_goes_first_and_then_the_time_is_refused_with_one_that_would_do():
    field = [candidate(0.2)] * 3
    assert [allocate(field, minutes, 0, 2, None).search for minutes in (5, 10)] == [False, True]
    with pytest.raises(InputError, match="too short to mean anything.*at least --minutes 4"):
        allocate(field, 3, 0, 2, None)


@pytest.fixture
def quick(monkeypatch):
    """Every step is said to take so long that a few fill the time."""
    run_jobs_here(monkeypatch)
    fake_step_times(monkeypatch, lambda _: 100.0)
    monkeypatch.setattr(budget, "FEWEST_STEPS", 2)
    return [*SMALL, "--minutes", "80", "--jobs", "1", "--out", "out"]


def rows():
    return report_rows("out")


def test_a_comparison_of_masks_with_a_plugin_ends_in_a_verdict_and_resumes(quick, monkeypatch):
    Path("mine.py").write_text(
        "import pdegcnn, torch\n"
        "pdegcnn.register_layer('mine', 'r2')(lambda before, after: torch.nn.Conv2d(before, after, 1))\n"
    )
    command = ["compare", write_masks_folder("data", 10), *quick, "--plugin", "mine.py", "seed=0,1"]
    command += ["--with", "folder/unet name=theirs 'model.network={_target_: torch.nn.Conv2d, kernel_size: 1}'"]
    skip_plots(monkeypatch)
    printed = succeed(*command).out
    assert printed.index("The plan, for about 80 minutes") < printed.index("test set")
    assert "test cases" in printed.partition("The report is")[2]
    assert list(rows()) == ["folder/gcnn", "folder/quick", "folder/strided_unet", "mine", "theirs"]
    assert {(row["baseline"], row["seeds"], row["steps"]) for row in rows().values()} == {
        ("folder/strided_unet", "2", "5")
    }
    assert float(rows()["mine"]["low"]) < float(rows()["mine"]["difference"]) < float(rows()["mine"]["high"])
    assert {"cldice", "betti0", "hd95", "nsd"} < set(result(next(Path("out").glob("mine*")))["test"])
    assert "differ most" in Path("out/report.html").read_text()

    monkeypatch.setattr("pdegcnn.comparison.compare.draw_gallery", lambda *_: None)
    stored = Path("out/terms.json").read_text()
    assert "10 finished, 0 to go" in succeed(*command).err
    assert Path("out/terms.json").read_text() == stored
    assert "holds a comparison of --minutes 80" in cli(*command, "--minutes", "90").err


@pytest.mark.parametrize("pace", [0.1, 4])
def test_a_network_that_joins_on_another_machine_gets_the_steps_that_it_would_have_had(monkeypatch, pace):
    def time(depths, pace):
        def measure(networks, *_):
            return {key: Timing(0, config.model.depth * pace, 0, 0) for key, config in networks.items()}

        monkeypatch.setattr(equal_time, "_measure", measure)
        configs = [load_config("drive/cde6", {"model.depth": depth}) for depth in depths]
        equal_time.measure_missing([(config, run) for config in configs], stored, Path("out"), None)
        return [equal_time.steps_in(120, stored.timings[equal_time.timing_key(c, run, stored)]) for c in configs]

    stored, run = SweepBudget(), mock.Mock(stored_key=lambda key, _: key)
    assert time([4, 6], 1) == [30, 20]
    assert time([4, 6, 12], pace) == [30, 20, 10]


def test_a_comparison_of_classes_by_folds_scores_every_case(quick, monkeypatch):
    skip_plots(monkeypatch)
    root = write_class_folders("data", (4, 4))
    printed = succeed("compare", root, *quick, "data.folds=2", "seed=0", "data.groups=none").out
    assert "training noise is not measured" in " ".join(printed.split())
    assert {row["data"] for row in rows().values()} == {"data: 2 folds"}
    assert len(json.loads(Path("out/sweep.json").read_text())["runs"]) == 3 * 2


@pytest.mark.parametrize(("kind", "baseline"), [("masks", "volume/unet"), ("classes", "volume/cnn4")])
def test_volumes_get_networks_of_their_own(kind, baseline):
    if kind == "masks":
        write_volumes_folder("data", 8)
    for index in range(12 * (kind == "classes")):
        save_nifti(Path("data", "ab"[index % 2], f"{index}.nii"), tubes(index)[0])
    experiment = build_experiment(
        "data", ["model.width=2", "model.stem_width=2", "data.image_size=10"], 20, ["convection"]
    )
    runs = plan(experiment, points_of(experiment)).runs
    assert [run.point.config.model.layer for run in runs] == ["cde", "gcnn", "cnn", "convection"]
    assert (experiment.baseline, len({run.identity for run in runs})) == (baseline, 1)


@pytest.mark.parametrize(
    ("count", "arguments", "message"),
    [
        (8, ["--minutes", "0.1"], "too short to mean anything"),
        (3, [], "only 3 independent cases"),
        (8, ["model.depth=6,8"], "--with 'CONFIG model.depth="),
        (8, ["--with", "folder/cde7"], "Did you mean 'folder/cde"),
        (8, ["--with", "folder/cde6 data.seed=1"], "splits the data otherwise"),
        (8, ["--with", "folder/cde4"], "is not for classification"),
        (8, ["budget=0.5"], "--minutes says how long"),
        (8, ["trainer.max_steps=3"], "sets trainer.max_steps"),
        (8, ["--with", "folder/strided_unet"], "compared anyway"),
        (8, ["data.test=0.1"], "a single group"),
        (0, [], "neither a folder"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_anything_is_written(count, arguments, message):
    write_masks_folder("data", count)
    outcome = cli("compare", "data", *SMALL[:2], *arguments)
    assert (outcome.status, Path("runs").exists()) == (2, False)
    assert message in outcome.err


def test_an_added_config_keeps_its_own_keys_and_leaves_the_others_runs_and_folder_alone():
    write_masks_folder("data", 8), Path("mine.py").touch()
    alone, joined = (
        build_experiment("data", ["model.depth=6"], 20, added, plugins)
        for added, plugins in (([], []), (["folder/unet model.depth=4"], [Path("mine.py")]))
    )
    assert [point.config.model.depth for point in points_of(joined)] == [6, 6, 6, 4]
    assert points_of(joined)[:3] == points_of(alone)
    assert alone.folder == joined.folder != build_experiment("data", ["model.depth=6"], 21).folder


@pytest.mark.parametrize(
    ("cases", "groups", "share"), [(118, 118, 0.25), (30, 10, 0.4), (3000, 3000, 0.05), (5000, 50, 0.2)]
)
def test_enough_groups_are_tested(cases, groups, share):
    assert _held_out(Overview("masks", 2, cases, groups, 0, [], [], []), True, "data")["data.test"] == share


@pytest.mark.parametrize("left", ["terms.json", "jobs/timing_0.log"])
def test_an_experiment_is_found_again_beside_a_comparison_of_its_name(left):
    before = build_experiment("study_lines", [], 20)
    Path("study_lines/jobs").mkdir(parents=True)
    with pytest.raises(InputError):
        build_experiment("study_lines", [], 20)  # it is taken for data
    Path("study_lines", left).write_text("{}")
    assert build_experiment("study_lines", [], 20) == before


def test_the_runs_are_not_put_among_the_data():
    Path("lines").mkdir()
    with pytest.raises(InputError, match="is the data's own folder"):
        build_experiment("lines", ["out=./lines/"], 20)
