"""The commands on volumes."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import cli, result, save_nifti, succeed, tubes, write_volumes_folder

import pdegcnn
from pdegcnn.datasets.files.decode import decode
from pdegcnn.tasks.display import EvaluatedCase

SMALL = ["model.width=2", "model.stem_width=2", "model.final_width=2", "model.orientations=6", "data.validation=0"]
# Slices of 2 mm that come first in the file, a mirrored axis, and a slight tilt.
AFFINE = np.array([[0, 0.05, -1, 30], [0, 1, 0.05, -7], [2, 0, 0, 4], [0, 0, 0, 1]])


def test_a_mask_is_learnt_scored_and_written_on_its_inputs_own_grid(monkeypatch):
    for index in range(5):
        volume, label = (array[::2] for array in tubes(index, (16, 13, 14)))
        save_nifti(f"set/imagesTr/case{index}_0000.nii.gz", volume * np.float32(10**index), AFFINE)
        save_nifti(f"set/labelsTr/case{index}.nii.gz", 7 * label, AFFINE)
    short = ["model.depth=3", "model.pooling=[1]", "data.patch_size=10", "data.patches_per_epoch=50", "budget=0.01"]
    short += ["optim.scheduler.warmup=1", "optim.lr=0.08", "data.turned=true"]
    succeed("train", "volume/cde6", "data.root=set", "out=run", *SMALL, *short)
    scores = result()["test"]
    assert min(scores["dice"], scores["turned/dice"]) > 0.6
    assert scores["dice"] != scores["turned/dice"]
    assert json.loads(succeed("evaluate", "run", "--json").out)["scores"] == pytest.approx(scores)

    for _ in range(2):  # earlier results may be overwritten
        succeed("predict", "run", "set/imagesTr", "--out", "out", "--overlay", "--probabilities")
    (case,) = json.loads(Path("run/data.json").read_text())["splits"]["test"]
    name = Path(case).name.removesuffix(".nii.gz")
    source, mask = nibabel.load(f"set/{case}"), nibabel.load(f"out/{name}.nii.gz")
    found, label = np.asarray(mask.dataobj), nibabel.load(f"set/labelsTr/{name[:-5]}.nii.gz").get_fdata() > 0
    assert np.array_equal(mask.affine, source.affine)
    assert set(np.unique(found)) == {0, 7}
    assert 2 * (label & (found > 0)).sum() / (label.sum() + (found > 0).sum()) == pytest.approx(scores["dice"])
    assert np.array_equal(nibabel.load(f"out/{name}_probability.nii.gz").get_fdata() > 0.5, found > 0)
    assert np.array_equal(pdegcnn.predict("run", f"set/{case}"), found > 0)
    assert Image.open(f"out/{name}_overlay.png").width > 30
    refused = cli("predict", "run", f"set/{case}", "--out", "set/imagesTr")
    assert (refused.status, "would overwrite" in refused.err) == (1, True)

    meta = {"axes": "ZYX", "spacing": 2, "unit": "mm"}
    tifffile.imwrite("stack.tif", source.get_fdata(dtype=np.float32), imagej=True, resolution=(1, 1), metadata=meta)
    succeed("predict", "run", "stack.tif", "--out", "out")
    assert decode(Path("out/stack.tif"), 3).grid.spacing == (2, 1, 1)
    assert (tifffile.imread("out/stack.tif") == found).mean() > 0.995  # it is the same volume, turned and mirrored

    monkeypatch.setattr("pdegcnn.inspection.responses.ANGLES", [45, 90])
    assert "e-0" in succeed("inspect", "run", "--image", f"set/{case}").out
    assert len(list(Path("inspection").glob("*.png"))) == 5
    assert "is a volume" in cli("predict", "drive/cde6", f"set/{case}", "--out", "flat").err


def test_volumes_are_classified():
    for index in range(8):
        save_nifti(f"set/{'ab'[index % 2]}/{index}.nii", tubes(index, (9, 12, 10 + index))[0])
    short = ["data.image_size=10", "trainer.max_epochs=1", "data.turned=true"]
    succeed("train", "volume/cde4", "data.root=set", "out=run", *SMALL, *short)
    assert {"auc", "turned/auc"} <= result()["test"].keys()
    volume = tubes(9, (9, 12, 15))[0]
    upright, turned = (pdegcnn.predict("run", v, probabilities=True) for v in (volume, np.rot90(volume, 1, (0, 2))))
    np.testing.assert_allclose(upright, turned, atol=1e-5)
    succeed("predict", "run", "set", "--out", "out")
    assert len(Path("out/predictions.csv").read_text().splitlines()) == 9


def test_wandb_gets_three_slices_through_the_label(monkeypatch):
    monkeypatch.setattr("wandb.Image", lambda picture, caption, masks: (picture, masks))
    data = pdegcnn.data.MaskFolder(write_volumes_folder("set"), dimensions=3)
    image, target = (data.splits["test"].batch([0], 0)[key][0] for key in ("image", "target"))
    task = pdegcnn.tasks.Segmentation(pdegcnn.build_model("volume/cde6"))
    (((picture, masks),),) = task.wandb_media([EvaluatedCase("a", image, target, target.float() - 0.5)]).values()
    label = masks["label"]["mask_data"]
    assert picture.size[::-1] == label.shape == masks["prediction"]["mask_data"].shape == (12, 10 + 10 + 12 + 4)
    assert np.array(picture)[label == 1].min() > np.median(picture)
