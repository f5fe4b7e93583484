import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from support import TINY, cli, save, succeed, vessels, write_masks_folder

import pdegcnn
from pdegcnn import InputError, build_model, load_model
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.images import to_tensor
from pdegcnn.inference import outputs
from pdegcnn.models.field_of_view import field_of_view_diameter
from pdegcnn.models.tiling import TiledInference
from pdegcnn.models.weights import save_weights
from pdegcnn.scores.table import read_cases

IMAGE = vessels(size=48)[0][:40]


@pytest.fixture
def weights():
    network = build_model("drive/cde6", "model.width=3", "model.depth=3")
    torch.optim.swa_utils.update_bn([to_tensor(IMAGE)[None]], network)
    network.head[1].weight.data -= network.head[1].weight.data.mean()  # so that masks have both classes
    save_weights(
        path := Path("weights.safetensors"),
        network,
        DatasetFacts("segmentation", "drive", rescale=True, field_of_view=100.0),
    )
    return path


def pixels(path):
    with Image.open(path) as image:
        return np.array(image)


def retina(diameter, height, width):
    """A synthetic disc on a dark ground."""
    y, x = np.ogrid[:height, :width]
    return np.where(np.hypot(y - height / 2, x - width / 2)[..., None] < diameter / 2, [200, 90, 40], 6).astype(
        np.uint8
    )


def test_a_mask_with_its_probabilities_and_overlay(weights):
    save("in/eye [1] é.TIF", IMAGE)
    succeed("predict", weights, "in", "--out", "out", "--probabilities", "--overlay")
    with torch.no_grad():
        logits = load_model(weights)(to_tensor(IMAGE)[None])[0, 0]
    mask = pixels("out/eye [1] é.png")
    assert set(np.unique(mask)) == {0, 255}
    assert np.array_equal(mask > 0, logits > 0)
    np.testing.assert_allclose(pixels("out/eye [1] é_probability.png") / 65535, logits.sigmoid(), atol=1e-5)
    assert np.array_equal((pixels("out/eye [1] é_overlay.png") != IMAGE).any(2), mask > 0)


def test_a_bad_file_is_named_and_costs_no_other(weights):
    save("in/a.png", IMAGE), save("in/z.png", IMAGE), save("in/tiny.png", IMAGE[:2, :2])
    Path("in/broken.jpg").write_text("no")
    outcome = cli("predict", weights, "in", "absent.png", "--out", "out")
    assert outcome.status == 1
    assert all(name in outcome.err for name in ("broken.jpg", "tiny.png", "absent.png"))
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.png", "z.png"]


def test_inputs_and_other_files_are_never_overwritten(weights):
    before = [path.read_bytes() for path in (save("in/a.png", IMAGE), save("labels/b.png", IMAGE))]
    save("in/b.jpg", IMAGE)
    for _ in range(2):  # the second time, the first's result is neither an input nor in the way
        assert "1 of 2 images" in cli("predict", weights, "in", "--out", "in").out
    assert "would overwrite labels/b.png" in cli("predict", weights, "in/b.jpg", "--out", "labels").err
    assert "would overwrite in/b.png" in cli("predict", weights, "in/b.png", "--out", "in").err
    assert before == [Path(name).read_bytes() for name in ("in/a.png", "labels/b.png")]


def test_no_two_inputs_share_an_output():
    files = ["x/a.png", "x/a.jpg", "x/A.JPG", "y/a.png", "x/b.ppm.gz", "x/b_overlay.png", "x/a_png.tif"]
    names = outputs.output_names([Path(file) for file in files])
    assert names[4] == "b"
    assert len({(name + extra).lower() for name in names for extra in ("", *outputs.EXTRAS)}) == 3 * len(files)


@pytest.mark.parametrize(("diameter", "height", "width"), [(100, 110, 110), (1500, 1200, 2000), (300, 320, 500)])
def test_the_field_of_view_is_measured_even_if_cut_off(diameter, height, width):
    assert field_of_view_diameter(to_tensor(retina(diameter, height, width))) == pytest.approx(diameter, rel=0.02)
    assert field_of_view_diameter(to_tensor(IMAGE)) is None
    assert field_of_view_diameter(torch.zeros(3, 50, 50)) is None


@pytest.mark.parametrize(
    ("diameter", "flags", "seen"),
    [(200, [], 120), (104, [], 240), (200, ["--scale", "off"], 240), (200, ["--scale", "0.25"], 60)],
)
def test_photographs_are_rescaled_for_the_network_and_masks_back(weights, monkeypatch, diameter, flags, seen):
    widths, tiled = [], TiledInference._tiled
    monkeypatch.setattr(
        TiledInference, "_tiled", lambda self, image: widths.append(image.shape[3]) or tiled(self, image)
    )
    succeed("predict", weights, save("eye.png", retina(diameter, 220, 240)), "--out", "out", *flags)
    assert widths == [pytest.approx(seen, abs=1)]
    assert pixels("out/eye.png").shape == (220, 240)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--scale", "big"], "--scale must be"),
        (["--device", "abacus"], "--device abacus"),
        (["--out", "a.png"], "is a file"),
    ],
)
def test_bad_flags(weights, arguments, message):
    outcome = cli("predict", weights, save("a.png", IMAGE), "--out", "out", *arguments)
    assert outcome.status == 2
    assert message in outcome.err


def test_evaluate_scores_a_whole_folder_as_predict_draws_it(weights):
    root = write_masks_folder("data", 3)
    result = json.loads(succeed("evaluate", weights, "data.root=data", "--json").out)
    succeed("predict", weights, root / "images", "--out", "out")
    found, truth = (np.stack([pixels(f"{folder}/{i}.png") > 0 for i in range(3)]) for folder in ("out", "data/masks"))
    assert (result["split"], result["images"]) == ("all", 3)
    assert result["scores"]["dice"] == pytest.approx(2 * (found & truth).sum() / (found.sum() + truth.sum()))
    assert "dice_fov" not in result["scores"]
    assert "takes data.* and trainer.*" in cli("evaluate", weights, "model.depth=3").err
    assert "no test split" in cli("evaluate", weights, "data.root=data", "--split", "test").err


def test_a_classifier_trains_on_folders_predicts_a_table_and_scores_a_subset_of_its_classes():
    for value, name in enumerate(("=dark", "grey", "light")):
        for index in range(6):
            save(f"data/{name}/{index}.png", np.full((20 + index, 30), 100 * value + index, np.uint8))
    succeed(
        "train",
        "folder/cde4",
        *TINY,
        "data.root=data",
        "trainer.max_epochs=15",
        "optim.lr=0.03",
        "model.dropout=0",
        "model.final_width=4",
        "out=run",
    )
    succeed("predict", "run", "data", "--out", "out")
    rows = list(csv.DictReader(Path("out/predictions.csv").read_text().splitlines()))
    assert [row["class"] for row in rows] == ["'=dark"] * 6 + ["grey"] * 6 + ["light"] * 6
    assert sum(float(rows[0][f"p({name})"]) for name in ("=dark", "grey", "light")) == pytest.approx(1, abs=1e-5)

    save("more/light/0.png", np.full((9, 9), 200, np.uint8))
    assert "error 0.0000" in succeed("evaluate", "run", "data.root=more").out
    save("more/blue/0.png", IMAGE)
    assert "but not blue" in cli("evaluate", "run", "data.root=more").err


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("ground", [0, 6, 40])
def test_nothing_is_marked_outside_the_field_of_view_and_everything_may_be_inside(classes, ground):
    network = build_model("drive/robust", "model.depth=3", f"model.mask_classes={classes}").eval()
    network.head[1].bias.data[-1] = 1000  # it marks all that it sees
    disc = retina(150, 140, 200)[..., 0] > 100
    image = np.where(disc[..., None], [200, 90, 40], ground).astype(np.uint8)
    image[60:80, 25:50] = np.where(disc[60:80, 25:50, None], ground, image[60:80, 25:50])  # a lesion at the rim
    image[:10, :12], image[130, :] = 255, np.maximum(image[130, :], 90)  # lettering, and a frame's line
    if not ground:
        image[:, 155:] //= 12  # a badly lit side

    def marked(pixels):
        logits = TiledInference(network)(to_tensor(pixels)[None])[0]
        return (logits[0] > 0 if classes == 2 else logits.argmax(0) > 0).numpy()

    assert not marked(image)[~ndimage.binary_dilation(disc)].any()
    assert marked(image)[ndimage.binary_erosion(disc, iterations=2)].all()
    assert marked(IMAGE).all()  # it has no disc


@pytest.mark.parametrize("config", ["volume/cde6", "rotnist/cde4"])
def test_only_photographs_have_a_surround(config):
    with pytest.raises(InputError, match="model.clear_surround"):
        build_model(config, "model.clear_surround=true")


def test_a_threshold_moves_the_mask_and_the_scores_but_not_the_probabilities(weights):
    root = write_masks_folder("data", 2)
    image, label = root / "images/0.png", np.array(Image.open(root / "masks/0.png")) > 0
    probabilities = pdegcnn.predict(weights, image, probabilities=True, scale="off")
    threshold = float(np.quantile(probabilities, 0.8))
    assert np.array_equal(
        pdegcnn.predict(weights, image, probabilities=True, scale="off", threshold=0.9), probabilities
    )
    succeed("predict", weights, image, "--out", "out", "--scale", "off", "--threshold", threshold)
    mask = np.array(Image.open("out/0.png")) > 0
    assert (mask != (probabilities > threshold)).sum() <= 1  # the pixel at the threshold
    succeed("evaluate", weights, f"data.root={root}", "--scale", "off", "--threshold", threshold, "--cases", "c.csv")
    assert read_cases(Path("c.csv"))[0]["dice"] == pytest.approx(2 * (mask & label).sum() / (mask.sum() + label.sum()))
    assert "between 0 and 1" in cli("predict", weights, image, "--out", "out", "--threshold", "50").err


def test_running_out_of_memory_gets_a_remedy(weights, monkeypatch):
    monkeypatch.setattr(
        "pdegcnn.inference.ensemble.Ensemble.forward", lambda *_: torch.empty(1 << 60, dtype=torch.uint8)
    )
    outcome = cli("predict", weights, save("a.png", IMAGE), "--out", "out")
    assert (outcome.status, "not enough memory for a.png" in outcome.err, "--scale" in outcome.err) == (1, True, True)
