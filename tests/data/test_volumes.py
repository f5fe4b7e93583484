"""Volumes as people save them."""

import gzip
import itertools
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from support import cli, save_nifti, succeed, survey, tubes, write_volumes_folder

from pdegcnn import InputError
from pdegcnn.data import ClassFolders, MaskFolder
from pdegcnn.data.rotated import Rotated
from pdegcnn.datasets.files import grid
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.nifti import as_stored
from pdegcnn.datasets.files.raster import unstacked

STORED = np.arange(4 * 5 * 6, dtype=np.int16).reshape(4, 5, 6)


def voxels(path):
    raster = decode(Path(path), 3)
    return unstacked(raster.pixels, raster.grid), raster.grid


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))), ids=str)
def test_every_order_of_axes_gives_one_volume_and_goes_back(axes):
    original = nibabel.Nifti1Image(STORED, np.diag([1.0, 2, 3, 1]))
    for signs in itertools.product((1, -1), repeat=3):
        (image := original.as_reoriented(np.stack((axes, signs), 1))).to_filename("a.nii")
        found, place = voxels("a.nii")
        assert np.array_equal(found[..., 0], STORED.T[::-1, ::-1, ::-1])
        assert place.spacing == (3, 2, 1)
        assert np.allclose(place.affine @ (0, 0, 0, 1), (3, 8, 15))
        assert np.array_equal(as_stored(found[..., 0], place), image.dataobj)


def test_scaling_units_byte_order_versions_and_channels():
    expected = voxels(save_nifti("plain.nii.gz", STORED))[0]
    image = nibabel.Nifti1Image(STORED, np.diag([0.002, 0.002, 0.002, 1]), nibabel.Nifti1Header(endianness=">"))
    image.set_data_dtype(np.int16)
    image.header.set_slope_inter(0.5, -1024)
    image.header.set_xyzt_units("meter")
    image.to_filename("scaled.nii")
    found, place = voxels("scaled.nii")
    assert np.array_equal(found, expected / 2 - 1024)
    assert np.allclose(place.spacing, 2)
    nibabel.Nifti2Image(np.stack((STORED, -STORED), -1), np.eye(4)).to_filename("two.nii")
    Path("two.nii").rename("unpacked.nii.gz")
    assert np.array_equal(voxels("unpacked.nii.gz")[0], np.concatenate((expected, -expected), -1))


def test_tiff_stacks_and_their_voxel_sizes():
    stack = np.random.default_rng(0).integers(0, 999, (7, 5, 6), np.uint16)
    meta = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("imagej.tif", stack, imagej=True, resolution=(2, 1), metadata=meta)
    sizes = {"PhysicalSizeZ": 3, "PhysicalSizeY": 1, "PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite("b.ome.tif", np.stack((stack, stack // 2)), metadata={"axes": "CZYX"} | sizes)
    tifffile.imwrite("plain.tif", stack)
    tifffile.imwrite("unnamed.tif", stack, imagej=True)
    for page in stack:
        tifffile.imwrite("pages.tif", page, append=True)
    for name in ("imagej", "b.ome", "plain", "unnamed", "pages"):
        found, place = voxels(f"{name}.tif")
        assert np.array_equal(found[..., 0], stack)
        assert found.shape[3] == 1 + (name == "b.ome")
        assert place.spacing == (pytest.approx((3e-3, 1e-3, 5e-4)) if name in ("imagej", "b.ome") else None)
    assert decode(Path("plain.tif")).pixels.shape == (5, 6, 7)  # to a network for images, pages are channels


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.tif", "imagej.tif", "packed.tif"])
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.9])
def test_a_truncated_file_is_refused_by_name(name, kept):
    volume = tubes(shape=(12, 20, 20))[0]
    if ".nii" in name:
        save_nifti(name, volume)
    else:
        options = {"imagej": True} if name == "imagej.tif" else {"compression": "zlib", "metadata": None}
        tifffile.imwrite(name, volume, **(options if name != "a.tif" else {}))
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(kept * len(content))])
    try:
        found = voxels(name)[0]
    except InputError as error:
        assert str(error).startswith(name)  # noqa: PT017
        assert "cut short" in str(error)  # noqa: PT017
    else:  # these hold their voxels in one piece, and only the list of pages was lost
        assert np.array_equal(found[..., 0], volume)


def test_a_huge_header_is_refused_before_its_voxels_are_read():
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    Path("huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    with pytest.raises(InputError, match=f"huge.nii.gz is 2000×2000×2000, above the limit of {grid.MAX_VOXELS:,}"):
        voxels("huge.nii.gz")
    with pytest.raises(
        InputError, match="0.nii.gz, in isotropic voxels of 0.01 mm .data.spacing., is .* above the limit"
    ):
        survey(write_volumes_folder("set"), dimensions=3, spacing=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda label, affine: (label[1:], affine), "is 10×12×8, but .*images/1.nii.gz is 10×12×9"),
        (lambda label, affine: (label, affine + np.eye(4, k=3)), "does not lie on the grid of .* up to 1 mm away"),
        (lambda label, affine: (label, affine * [-1, 1, 1, 1]), "does not lie on the grid of"),
        (lambda label, affine: (label, affine * [1, 1, 2, 1]), "its voxels are 1×1×2 mm, and not 1×1×1"),
    ],
)
def test_a_label_on_another_grid_is_refused_by_name(change, message):
    label, affine = change(tubes(1)[1], np.eye(4))
    root = write_volumes_folder("set")
    save_nifti(root / "labels/1.nii.gz", label.T, affine)
    with pytest.raises(InputError, match=f"labels/1.nii.gz .*{message}"):
        survey(root, dimensions=3)


def test_a_stack_is_not_laid_over_a_nifti_whose_axes_were_turned():
    root = write_volumes_folder("set")
    (root / "labels/1.nii.gz").unlink()
    tifffile.imwrite(root / "labels/1.tif", tubes(1)[1])
    with pytest.raises(InputError, match="labels/1.tif .* only one of them has an affine"):
        survey(root, dimensions=3)


def test_a_label_in_another_order_or_as_scaled_floats_is_the_same_label():
    root = write_volumes_folder("set")
    before = survey(root, dimensions=3, test=0)
    expected = before.sample(entry := before.layout.cases[1])[1]
    turned = nibabel.load(entry.label).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nibabel.Nifti1Image(turned.get_fdata(), turned.affine, dtype=np.int16).to_filename(entry.label)
    assert np.array_equal(survey(root, dimensions=3, test=0).sample(entry)[1], expected)


def test_objects_are_told_from_classes_in_three_dimensions():
    for index in range(4):
        label = np.zeros((30, 8, 8), np.uint8)
        for number in range(1, 4 + index):
            start = 4 * ((number + 2 * index) % 7)  # an organ would keep its place from scan to scan
            label[start : start + 3, 2:6, 2:6] = number
        for folder, volume in (("images", tubes(index, label.shape)[0]), ("masks", label)):
            Path(folder).mkdir(exist_ok=True)
            tifffile.imwrite(f"{folder}/{index}.tif", volume)
    assert "every object is foreground" in succeed("data", ".").out


def test_each_volume_and_channel_is_normalised_by_its_own_bulk():
    volume, label = tubes(shape=(20, 20, 20))
    for index, gain in enumerate((1, 4000)):
        scan = np.stack((volume * float(gain), 7 - volume / gain), -1).astype(np.float32)
        scan[0, 0, 0, 0] = 1e4 * gain  # a spike
        save_nifti(f"images/{index}.nii.gz", scan)
        save_nifti(f"labels/{index}.nii.gz", label)
    first, second = (MaskFolder(".", dimensions=3, test=0).scored["train"].batch([i], 0)["image"] for i in range(2))
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)
    assert first.shape[1] == 2
    assert first.flatten(2).std(2).min() > 0.1


def test_unequal_spacing_makes_a_ball_round_and_keeps_its_own_grid_for_scoring():
    z, y, x = np.ogrid[-15:16:3, -12:13, -10:11]
    ball = (x**2 + y**2 + z**2 <= 64).astype(np.uint8)
    for folder, volume in (("images", 50 + 100 * ball), ("labels", ball)):
        save_nifti(f"{folder}/a.nii.gz", volume.T, np.diag([1.0, 1, 3, 1]))
    data = MaskFolder(".", dimensions=3, test=0, spacing=1, patch_size=28, batch_size=1)
    batch = data.scored["train"].batch([0], 0)
    assert (batch["image"].shape[2:], batch["original"].shape[2:]) == ((33, 25, 21), ball.shape)
    for mask in (batch["target"], batch["image"] > 0.5):
        deviations = mask[0, 0].nonzero().float().std(0)
        assert deviations.max() / deviations.min() < 1.1
    assert "Resampled to isotropic voxels of 1 mm" in data.notes[0]
    patch = next(iter(data.train_dataloader()))["target"]
    assert (patch >= 0).sum() == 28 * 25 * 21  # the rest of the patch is void
    assert MaskFolder(".", dimensions=3, test=0).facts.reading["spacing"] == pytest.approx(3 ** (1 / 3), 1e-3)


@pytest.mark.parametrize("augment", ["flip", "quarter_turn", "turn", "scale", ["colour", "noise", "blur"], "turned"])
def test_image_and_label_move_together(augment):
    root = write_volumes_folder("set", shape=(16, 18, 20))
    options = {"dimensions": 3, "patch_size": 12, "batch_size": 8, "test": 0}
    plain = MaskFolder(root, **options)
    if augment == "turned":
        batch = Rotated(plain.scored["train"], 0).batch([1], 0)
        assert (batch["target"] >= 0).sum() == pytest.approx(16 * 18 * 20, rel=0.05)
        assert batch["target"].numel() > 1.3 * 16 * 18 * 20
    else:
        batch = next(iter(MaskFolder(root, augment=augment, **options).train_dataloader()))
        assert not torch.equal(batch["image"], next(iter(plain.train_dataloader()))["image"])
    image, target = batch["image"], batch["target"]
    assert image[target == 1].mean() > image[target == 0].mean() + 0.3


def medmnist(*shape, labels=1):
    random, arrays = np.random.default_rng(0), {}
    for split, count in (("train", 24), ("val", 12), ("test", 13)):
        arrays[f"{split}_images"] = random.integers(0, 256, (count, *shape), np.uint8)
        arrays[f"{split}_labels"] = np.arange(count)[:, None].repeat(labels, 1) % 12
    np.savez_compressed("set.npz", **arrays)
    return arrays


@pytest.mark.parametrize(("shape", "dimensions"), [((8, 8), 2), ((8, 8, 3), 2), ((8, 8, 8), 3)])
def test_medmnist_keeps_its_split_its_pixels_and_its_class_numbers(shape, dimensions):
    arrays = medmnist(*shape)
    data = ClassFolders("set.npz", dimensions=dimensions, image_size=8, levels="set")
    assert {name: len(split) for name, split in data.splits.items()} == {"train": 24, "validation": 12, "test": 13}
    batch = data.splits["test"].batch(range(13), 0)
    assert batch["target"].tolist() == arrays["test_labels"].ravel().tolist()
    assert np.array_equal((batch["image"] * 255).round().movedim(1, -1).squeeze(-1), arrays["test_images"])
    assert f"as {'volume' if dimensions == 3 else 'folder'}/cde4 reads it" in succeed("data", "set.npz").out


def test_the_wrong_kind_of_set_is_refused_with_the_right_config():
    def refusal(config, root):
        outcome = cli("train", config, f"data.root={root}")
        assert outcome.status == 2
        return outcome.err

    assert "volume/cde6 segments" in refusal("folder/cde6", write_volumes_folder("set"))
    medmnist(8, 8, 8)
    assert "Use volume/cde4" in refusal("folder/cde4", "set.npz")
    assert "Use volume/cde4" in refusal("volume/cde6", "set.npz")
    medmnist(8, 8, labels=3)
    assert "set.npz has train_labels of shape [24, 3]" in refusal("folder/cde4", "set.npz")
    Path("set.npz").write_bytes(Path("set.npz").read_bytes()[:-99])
    assert "set.npz is damaged or cut short" in refusal("folder/cde4", "set.npz")
