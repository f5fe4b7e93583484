"""From a user's files through train, evaluate and predict."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from PIL import Image
from support import TINY, cli, save, succeed, vessels, write_class_folders, write_masks_folder

import pdegcnn
from pdegcnn.config.yaml_files import dump_yaml, read_yaml
from pdegcnn.data import MaskFolder
from pdegcnn.tasks import Segmentation

COLOURS = np.uint8([(0, 0, 0), (200, 0, 0), (0, 0, 255)])
TRAIN = ["train", "folder/cde6", *TINY, "trainer.max_epochs=1", "data.root=set"]


def pixels(path, mode=None):
    with Image.open(path) as image:
        return np.array(image.convert(mode) if mode else image)


def evaluate(*arguments):
    return json.loads(succeed("evaluate", *arguments, "--json").out)


def stored(name, run="run"):
    return json.loads(Path(run, name).read_text())


def write_grey(root, count=6, gain=16):
    for index in range(count):
        image, label = vessels(index)
        save(f"{root}/images/{index}.png", image[..., 0] * np.uint16(gain) if gain > 1 else image[..., 0])
        save(f"{root}/masks/{index}.png", label)


def test_many_classes_from_files_to_masks_in_their_own_colours():
    for index in range(6):
        image, label = vessels(index)
        for channel in range(2):
            save(f"set/imagesTr/c{index}_000{channel}.png", image[..., channel] * np.uint16(16))
        save(f"set/labelsTr/c{index}.png", COLOURS[(label > 0) * (1 + np.arange(32) // 8 % 2)])
    notes = succeed(*TRAIN, "data.class_names=[rest,artery,vein]", "out=run").err
    result = stored("result.json")
    assert all(note in notes and str(Path.cwd()) not in note for note in result["notes"])
    assert (result["config"]["model"]["in_channels"], result["config"]["model"]["mask_classes"]) == (2, 3)
    assert evaluate("run")["scores"] == pytest.approx(result["test"])
    assert {"dice/artery", "iou/vein"} <= result["test"].keys()

    # Alone, this dark image would be taken for one of 10 bits.
    dark = vessels(9)[0][..., :2] * np.uint16(4)
    for channel in range(2):
        save(f"new/x_000{channel}.png", dark[..., channel])
    succeed("predict", "run", "new", "--out", "out", "--probabilities", "--overlay")
    with torch.no_grad():
        expected = pdegcnn.load_model("run")(torch.tensor(dark / 4095).float().movedim(2, 0)[None])[0].softmax(0)
    assert np.array_equal(pixels("out/x.png", "RGB"), COLOURS[expected.argmax(0)])
    maps = [pixels(f"out/x_probability_{name}.png") / 65535 for name in ("rest", "artery", "vein")]
    np.testing.assert_allclose(maps, expected, atol=2e-5)
    assert np.array_equal(np.ptp(pixels("out/x_overlay.png"), axis=2) > 0, expected.argmax(0) > 0)
    np.testing.assert_allclose(pdegcnn.predict("run", dark, probabilities=True), expected.movedim(0, 2), atol=1e-5)
    assert "data.label_values=[0,rest]" in cli("evaluate", "drive/cde6", "data.root=set", "data.channels=[0,1,1]").err


def test_predict_decides_on_levels_for_all_its_files_and_skips_no_data():
    image = vessels(size=48)[0]
    save("plain/a.png", image[..., 0]), save("plain/b.png", image[..., 0] // 8)
    holed = np.float32(image[..., 0])
    save("floats/a.tif", holed), save("floats/b.tif", holed // 8)
    for name in ("plain", "floats"):
        outcome = succeed("predict", "drive/cde6", name, "--out", f"out/{name}", "--scale", "off", "--probabilities")
    assert outcome.err.count("255 for white") == 1
    for name in ("a_probability.png", "b_probability.png"):
        assert np.array_equal(pixels(f"out/floats/{name}"), pixels(f"out/plain/{name}"))
    succeed(
        "predict",
        "drive/cde6",
        "floats/b.tif",
        "data.white_level=255",
        "--out",
        "b",
        "--scale",
        "off",
        "--probabilities",
    )
    assert np.array_equal(pixels("b/b_probability.png"), pixels("out/plain/b_probability.png"))
    assert "does not bear on" in cli("predict", "drive/cde6", "floats", "data.void=1", "--out", "b").err

    holed[10:20] = np.nan
    found = pdegcnn.predict("drive/cde6", holed, scale="off", probabilities=True)
    assert np.array_equal(found.max(1) == 0, np.isnan(holed).all(1))
    assert np.isfinite(found).all()


def test_a_run_on_fewer_images_is_still_scored_on_all_that_are_asked_for():
    for index in range(6):
        image, label = vessels(index)
        save(f"set/images/{index}.png", image), save(f"set/masks/{index}.png", label)
    succeed(*TRAIN, "data.train_images=2", "out=run")
    assert [evaluate("run", "--split", split)["images"] for split in ("train", "test", "all")] == [2, 1, 6]


def test_a_run_never_scores_its_training_images_after_a_move():
    for index in range(10):
        image, label = vessels(index)
        save(f"set/a/{index}.png", image), save(f"set/b/{index}.png", label), save(f"set/c/{index}.png", ~label)
    succeed(*TRAIN, "data.images=a", "data.labels=b", "out=run")
    shutil.move("set", "moved"), shutil.move("run", "kept")
    expected = {"split": "test", "images": 2, "scores": pytest.approx(stored("result.json", "kept")["test"])}
    assert evaluate("kept", "data.root=moved") == expected
    assert evaluate("kept/weights.safetensors", "data.images=moved/a", "data.labels=moved/b") == expected
    assert evaluate("kept", "data.root=moved", "data.images=a", "data.labels=b", "--split", "all")["images"] == 10

    for name in stored("data.json", "kept")["splits"]["train"]:
        save(f"only/images/{Path(name).name}", pixels(f"moved/{name}"))
        save(f"only/masks/{Path(name).name}", pixels(f"moved/b/{Path(name).name}"))
    assert "trained on all these images" in cli("evaluate", "kept", "data.root=only").err
    assert evaluate("kept", f"data.root={write_masks_folder('other', 3, 40)}")["images"] == 3


def test_a_run_does_not_resume_on_other_files():
    write_grey("set")
    succeed(*TRAIN)
    (run,) = Path("runs").iterdir()
    notes = stored("result.json", run)["notes"]
    (run / "result.json").unlink()
    write_grey("set", 7)
    assert "since the run in" in cli(*TRAIN).err
    Path("set/images/6.png").unlink(), Path("set/masks/6.png").unlink()
    assert "Resuming" in succeed(*TRAIN).err
    result = stored("result.json", run)
    assert (result["notes"], result["config"]["model"]["in_channels"]) == (notes, 1)


def test_a_run_of_the_first_release_keeps_its_folder_its_reading_and_its_split():
    write_grey("set")
    # The release took grey for colour, divided by 65,535, and stored no data.json.
    succeed(*TRAIN, "data.channels=3", "data.white_level=65535", "out=run")
    config = read_yaml(Path("run/config.yaml"))
    config["data"] |= {"channels": None, "white_level": None}
    header = Path("run/config.yaml").read_text().splitlines(keepends=True)[0]
    Path("run/config.yaml").write_text(header + dump_yaml(config))
    expected = pytest.approx(stored("result.json")["test"])
    for name in ("data.json", "result.json"):
        Path("run", name).unlink()
    assert "Resuming" in succeed(*TRAIN, "out=run").err
    assert stored("result.json")["test"] == expected

    Path("run/data.json").unlink()
    shutil.copytree("set", "copy")
    assert evaluate("run", "data.root=copy")["scores"] == expected
    shutil.rmtree("set")
    assert evaluate("run", "data.root=copy")["scores"] == expected


def test_grey_images_serve_a_network_for_colour():
    write_grey("set", gain=1)
    data = MaskFolder("set", patch_size=16, patches_per_epoch=4)
    assert data.splits["train"].batch([0], 0)["image"].shape[1] == 1
    task = Segmentation(pdegcnn.build_model("drive/cde6", "model.width=2", "model.depth=3"))
    Trainer(fast_dev_run=True, accelerator="cpu", enable_progress_bar=False).fit(task, data)
    assert data.splits["train"].batch([0], 0)["image"].shape[1] == 3

    succeed(*TRAIN, "data.channels=3", "out=colour")
    assert "stem is new" not in succeed(*TRAIN, "weights=colour", "out=run").err
    assert stored("result.json")["config"]["model"]["in_channels"] == 3


def test_uneven_and_misspelt_classes_are_pointed_out():
    root = write_class_folders("set", (20, 4, 4))
    (root / "light").rename(root / "grey.")
    out = succeed("data", root).out
    assert "loss=balanced" in out
    assert "'grey' and 'grey.'" in out
