"""Several runs as one, a mirror image, and robustness."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import TINY, cli, python, succeed, write_class_folders, write_masks_folder, write_volumes_folder

import pdegcnn
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.corrupted import CORRUPTIONS
from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.data.patches import Sample, WholeImages
from pdegcnn.inference.examples import examples
from pdegcnn.models.weights import save_weights
from pdegcnn.scores.dice import dice
from pdegcnn.scores.table import read_cases

SHORT = [*TINY, "model.layer=cnn", "data.folds=3", "trainer.max_epochs=3"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two of three folds for each task, so that a third of the cases were trained on by both."""
    top = tmp_path_factory.mktemp("trained")
    masks, classes = write_masks_folder(top / "masks"), write_class_folders(top / "classes", (3, 3, 3))
    for fold in (0, 1):
        name = f"run_data.fold={fold}_seed=0_0a{fold}"
        keys = [*SHORT, f"data.fold={fold}"]
        pdegcnn.train("folder/cde6", *keys, f"data.root={masks}", "scores=[hd95]", f"out={top / 'sweep' / name}")
        pdegcnn.train("folder/cde4", *keys, f"data.root={classes}", f"out={top / 'sorters' / name}")
    return top


@pytest.fixture
def sweep(trained):
    for name in ("sweep", "sorters", "masks", "classes"):
        shutil.copytree(trained / name, name)
    return sorted(Path("sweep").iterdir())


def pixels(path):
    with Image.open(path) as image:
        return np.array(image)


def evaluated(*arguments):
    outcome = succeed("evaluate", *arguments, "--json", "--cases", "cases.csv")
    return json.loads(outcome.out), {row["case"]: row for row in read_cases(Path("cases.csv"))}, outcome.err


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@torch.no_grad()
def test_predict_is_the_mean_of_the_probabilities_of_the_runs_and_of_the_mirror_image(sweep):
    shutil.copytree("sorters", "sweep/search")  # trials, which do not count
    image = to_tensor(pixels("masks/images/0.png"))[None]
    each = [
        f(net(f(image))).sigmoid()
        for net in map(pdegcnn.load_model, sweep)
        for f in (torch.clone, lambda x: x.flip(-1))
    ]
    assert (each[0] - each[1]).abs().max() > 1e-3 < (each[0] - each[2]).abs().max()
    succeed("predict", "sweep", "masks/images/0.png", "--out", "out", "--mirror", "--probabilities")
    np.testing.assert_allclose(pixels("out/0_probability.png") / 65535, sum(each)[0, 0] / 4, atol=2e-5)
    found = pdegcnn.predict(sweep, "masks/images/0.png", probabilities=True)
    np.testing.assert_allclose(found, (each[0] + each[2])[0, 0] / 2, atol=1e-6)

    image = to_square(pixels(path := next(Path("classes/grey").iterdir()))[..., None], 28)[None]
    expected = sum(pdegcnn.load_model(run)(image).softmax(1)[0] for run in Path("sorters").iterdir()) / 2
    np.testing.assert_allclose(pdegcnn.predict("sorters", path, probabilities=True), expected, atol=1e-6)


@pytest.mark.parametrize("source", ["sweep", "sorters"])
def test_the_folds_validation_is_each_case_by_the_run_that_held_it_out(sweep, source):
    alone = [evaluated(run)[1] for run in sorted(Path(source).iterdir())]
    result, cases, _ = evaluated(source)
    assert (result["split"], result["runs"], result["images"]) == ("validation", 2, len(alone[0]) + len(alone[1]))
    assert cases == alone[0] | alone[1]
    result, everything, notes = evaluated(source, "--split", "all")
    assert everything.keys() == cases.keys()
    assert f"Left out: {len(alone[0])} images that every run trained on" in notes


def test_in_other_data_a_training_image_is_known_by_its_pixels(sweep):
    (held, row), *_ = evaluated(sweep[0])[1].items()
    write_masks_folder("other", 5, size=24)
    for folder in ("images", "masks"):
        shutil.copy(Path("masks", folder, Path(held).name), f"other/{folder}/renamed.png")
    result, cases, notes = evaluated("sweep", "data.root=other")
    assert (result["split"], result["images"]) == ("all", 6)
    assert "did not train on it: 1 to 2 of the 2" in notes
    assert (cases["images/renamed.png"]["dice"], cases["images/renamed.png"]["hd95"]) == (row["dice"], row["hd95"])
    assert cases["images/0.png"]["dice"] == dice(
        pdegcnn.predict("sweep", "other/images/0.png"), pixels("other/masks/0.png") > 0
    )


def test_what_cannot_be_averaged_is_refused(sweep):
    assert "They differ in their task" in cli("evaluate", "s*/*fold=0*").err
    assert "No finished run" in cli("evaluate", "sweep/unet*").err
    shutil.copytree(sweep[0], "twins/a"), shutil.copytree(sweep[0], "twins/b")
    assert "Every run was trained on all" in cli("evaluate", "twins", "--split", "train").err
    assert "train (4 images)" in succeed("evaluate", "twins/a", "--split", "train").out
    assert "not a table of cases" in cli("evaluate", "twins/a", "--cases", "twins/a/result.json").err

    other = shutil.copytree(sweep[0], Path("sweep/run_optim.lr=0.5_data.fold=0_seed=0_0b"))
    (other / "config.yaml").write_text((other / "config.yaml").read_text().replace("lr: 0.01", "lr: 0.5"))
    assert "optim.lr=0.01: 'sweep/run_data.fold=*_seed=*'" in cli("evaluate", "sweep").err
    assert evaluated("sweep/run_data.fold=*_seed=*")[0]["runs"] == 2
    (other / "weights.safetensors").unlink()
    assert f"not finished: {other.name}" in evaluated("sweep")[2]


def test_evaluate_runs_no_score_that_only_a_stored_config_names(sweep):
    config = sweep[0] / "config.yaml"
    config.write_text(config.read_text().replace("hd95", "mine.size"))
    Path("mine.py").write_text("open('ran', 'w').close()\ndef size(predicted, label): return label.size")
    assert "mine.size are left out" in evaluated(sweep[0])[2]
    assert not Path("ran").exists()
    assert evaluated(sweep[0], "scores=[mine.size]", "--plugin", "mine.py")[0]["scores"]["size"] == 32 * 32


def test_two_devices_print_once(sweep):
    expected, cases, _ = evaluated("sweep")
    outcome = python(
        "-m",
        "pdegcnn",
        "evaluate",
        "sweep",
        "trainer.devices=2",
        "trainer.accelerator=cpu",
        "--json",
        "--cases",
        "two.csv",
    )
    assert outcome.status == 0, outcome.err
    assert json.loads(outcome.out) == expected
    assert outcome.err.count("did not train on it") == 1
    assert read_cases(Path("two.csv")) == list(cases.values())


def test_examples_are_what_was_scored(sweep):
    cases = evaluated(sweep[0])[1]
    for name, (image, label, predicted, _) in examples(sweep[0], cases).items():
        np.testing.assert_allclose(image * 255, pixels(Path("masks", name)), atol=1e-4)
        assert dice(predicted[..., 0] == 1, label[..., 0] == 1) == cases[name]["dice"]
    cases = evaluated(run := next(Path("sorters").iterdir()))[1]
    found = {name: example[1:3] for name, example in examples(run, cases).items()}
    assert found == {name: (row["label"], row["predicted"]) for name, row in cases.items()}


@pytest.mark.parametrize(("source", "score"), [("sweep", "auc"), ("sorters", "error")])
def test_robustness_scores_each_run_on_its_own_cases(sweep, source, score):
    succeed("robustness", source, "--under", "noise=0.5,0.1", "--under", "jpeg=10", "--under", "rotation=30")
    rows, runs = table(f"{source}/robustness.csv"), sorted(Path(source).iterdir())[-2:]
    levels = [("none", ""), ("noise", "0.1"), ("noise", "0.5"), ("jpeg", "10.0"), ("rotation", "30.0")]
    assert [(row["run"], row["corruption"], row["level"]) for row in rows] == [
        (r.name, *at) for r in runs for at in levels
    ]
    assert [float(row[score]) for row in rows[::5]] == [evaluated(run)[0]["scores"][score] for run in runs]
    assert source == "sorters" or len({row[score] for row in rows}) == len(rows)
    assert pixels(f"{source}/robustness.png").std() > 0
    succeed("robustness", runs[1], "--under", "noise=0.5", "--out", "again")
    assert table("again/robustness.csv")[1] == rows[7]


def test_robustness_leaves_a_test_split_unseen_if_the_run_did():
    keys = [*TINY, "model.layer=cnn", "test=false", "data.validation=0.2", f"data.root={write_masks_folder('data')}"]
    pdegcnn.train("folder/cde6", *keys, "out=run")
    succeed("robustness", "run", "--under", "blur=1")
    assert (evaluated("run")[0]["split"], table("run/robustness.csv")[0]["split"]) == ("test", "validation")


def test_robustness_of_volumes_and_its_refusals():
    network = pdegcnn.build_model("volume/cnn6", "model.depth=3", "model.width=2")
    reading = {"channels": 1, "each_image": True, "dimensions": 3}
    save_weights(Path("weights.safetensors"), network, DatasetFacts("segmentation", "masks", reading=reading))
    command = "robustness", "weights.safetensors", f"data.root={write_volumes_folder('data', 1)}"
    succeed(*command)
    assert {row["corruption"] for row in table("robustness.csv")} == {"none", "noise", "blur", "rotation"}
    for under, message in (
        ("jpeg", "not for volumes"),
        ("blurr", "mean 'blur'"),
        ("blur=0", "from 0.1"),
        ("blur=x", "numbers"),
    ):
        assert message in cli(*command, "--under", under).err


@pytest.mark.parametrize("shape", [(41, 51), (21, 25, 23)])
def test_a_corruption_has_the_strength_that_it_states(shape):
    centre, point = tuple(side // 2 for side in shape), np.zeros((*shape, 1), np.float32)
    point[centre] = 1

    def under(name, level, image):
        split = WholeImages([Sample(image, image[..., 0] > 0.7)])
        return CORRUPTIONS[name].of(split, level).batch([0], 0)["image"][0, 0]

    assert under("noise", 0.1, 0 * point + 0.5).std() == pytest.approx(0.1, rel=0.05)
    assert under("blur", 2, point)[centre] == pytest.approx((8 * np.pi) ** (-len(shape) / 2), rel=0.01)
    turned = CORRUPTIONS["rotation"].of(None, 40)
    matrices = [turned._rotation(index, len(shape)) for index in range(8)]
    assert [float(m.trace()) for m in matrices] == pytest.approx([2 * np.cos(np.radians(40)) + len(shape) - 2] * 8)
    assert len({float(m[0, 1]) for m in matrices}) > 1
    if len(shape) == 2:
        assert under("rotation", 90, point)[centre[::-1]] == pytest.approx(1, abs=1e-4)
