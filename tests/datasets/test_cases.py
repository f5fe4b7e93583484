"""data.kind=cases: images with a target file, with cells of a table, or alone."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import cli, save, succeed, survey, vessels

from pdegcnn.errors import InputError, TargetError

RNG = np.random.default_rng(0)
IMAGES = RNG.integers(0, 256, (6, 16, 24), np.uint8)
SIGNED = (IMAGES / 25 - 4).astype(np.float32)


def cases(root, **keys):
    return survey(root, kind="cases", **keys)


def write_pairs(targets=SIGNED, folder="clean"):
    Path("root", folder).mkdir(parents=True, exist_ok=True)
    for n, (image, target) in enumerate(zip(IMAGES, targets, strict=True)):
        save(f"root/noisy/{n}.png", image), tifffile.imwrite(f"root/{folder}/{n}.tif", target)


def write_table(heading="image,thin,lesion,patient_id", row=lambda n: f"{n}.png,{n % 2},{n // 3},p{n // 2}"):
    for n, image in enumerate(IMAGES):
        save(f"root/{n}.png", image)
    Path("root/labels.csv").write_text("\n".join([heading, *map(row, range(6))]))


def test_targets_keep_their_values_and_count_for_the_identity():
    write_pairs()
    found = cases("root", images="noisy", labels="clean")
    assert len(found.layout.cases) == 6
    for case in found.layout.cases:
        assert np.array_equal(found.target_raster(case).pixels[..., 0], SIGNED[int(case.image.stem)])
        assert np.array_equal(found.image(case)[..., 0], IMAGES[int(case.image.stem)])
        assert found.bytes_of(case) == 5 * 16 * 24
    tifffile.imwrite("root/clean/3.tif", SIGNED[3] + 0.01)
    assert cases("root", images="noisy", labels="clean").identity != found.identity
    tifffile.imwrite("root/clean/3.tif", SIGNED[3, :8])
    with pytest.raises(InputError, match="3.tif is 24×8, but"):
        cases("root", images="noisy", labels="clean")
    Path("root/clean/3.tif").unlink()
    with pytest.raises(InputError, match="3.png has no label"):
        cases("root", images="noisy", labels="clean")


def test_folders_with_the_same_names_are_paired_only_if_a_name_or_key_says_how():
    write_pairs()
    with pytest.raises(InputError, match="clean/ and noisy/ .* data.images, .* data.labels"):
        cases("root")
    assert len(cases("root", labels="none").layout.cases) == 12
    assert {(case.image.parent.name, case.label) for case in cases("root", images="clean").layout.cases} == {
        ("clean", None)
    }
    Path("root/clean").rename("root/gt")
    assert {case.label.parent.name for case in cases("root").layout.cases} == {"gt"}
    assert {(c.image.parent.name, c.label) for c in cases("root", labels="none").layout.cases} == {("noisy", None)}


def test_images_alone_keep_their_split_folders():
    for n, image in enumerate(IMAGES):
        save(f"root/{('train', 'validation', 'test')[n // 2]}/{n % 2}.png", image)
    found = cases("root")
    assert {split: [c.image.parent.name for c in some] for split, some in found.layout.splits.items()} == {
        split: [split] * 2 for split in ("train", "validation", "test")
    }
    succeed("data", "root", "task=restoration", "data.noise=25", "--write", "set.csv")
    assert cases("set.csv").identity == found.identity


def test_a_target_is_rotated_and_placed_like_its_image():
    exif = Image.Exif()
    exif[274] = 6
    for folder in ("images", "labels"):
        Path("root", folder).mkdir(parents=True), Path("scans", folder).mkdir(parents=True)
        Image.fromarray(IMAGES[0]).save(f"root/{folder}/a.png", exif=exif)
        nibabel.save(nibabel.Nifti1Image(SIGNED, np.diag([1, 2, 3, 1])), f"scans/{folder}/a.nii")
    found = cases("root", test=0)
    assert np.array_equal(found.target_raster(found.layout.cases[0]).pixels[..., 0], np.rot90(IMAGES[0], -1))
    stored = cases("scans", dimensions=3, test=0)
    assert stored.spacing(stored.layout.cases[0]) == (3, 2, 1)
    expected = stored.target_raster(stored.layout.cases[0]).pixels
    nibabel.save(nibabel.Nifti1Image(SIGNED, np.diag([-1, 2, 3, 1])), "scans/labels/a.nii")
    with pytest.raises(InputError, match="does not lie on the grid"):
        cases("scans", dimensions=3, test=0)
    found = cases("scans", dimensions=3, test=0, geometry="ignore")
    assert np.array_equal(found.target_raster(found.layout.cases[0]).pixels, expected)
    succeed("data", "scans", "task=restoration", "data.geometry=ignore", "data.test=0", "data.validation=0")


@pytest.mark.parametrize("root", ["root", "root/labels.csv"])
def test_other_columns_are_cells(root):
    write_table()
    found = cases(root)
    for case in found.layout.cases:
        n = int(case.image.stem)
        assert list(found.cells(case).items()) == [("thin", str(n % 2)), ("lesion", str(n // 3))]
        assert found.case_id(case).group == f"p{n // 2}"
    assert list(cases(root, columns={"label": ["lesion"]}).cells(case)) == ["lesion"]
    succeed("data", root, "task=multilabel", "--write", "set.csv")
    again = cases("set.csv")
    assert {c.image.name: (c.label, again.cells(c)) for c in again.layout.cases} == {
        c.image.name: (None, found.cells(c)) for c in found.layout.cases
    }
    write_table(row=lambda n: f"{n}.png,{n % 2},{n // 4},p{n // 2}")
    assert cases(root).identity != found.identity


def test_a_label_column_of_numbers_is_a_cell_and_rows_must_agree():
    write_table("file,label", lambda n: f"{n},{5 - n}")
    found = cases("root/labels.csv")
    assert all(found.cells(case) == {"label": str(5 - int(case.image.stem))} for case in found.layout.cases)
    write_table("file,count", lambda n: f"{n % 5}.png,{n}")
    with pytest.raises(InputError, match="line 7: 0.png has another label or split in line 2"):
        cases("root")


def test_the_columns_of_an_npz_are_cells():
    labels = np.eye(6, 3, dtype=np.uint8)
    np.savez(
        "set.npz", train_images=IMAGES[:4], train_labels=labels[:4], test_images=IMAGES[4:], test_labels=labels[4:]
    )
    found = cases("set.npz")
    assert [len(some) for some in found.layout.splits.values()] == [4, 2]
    assert found.cells(found.layout.cases[1]) == {"0": "0", "1": "1", "2": "0"}
    with pytest.raises(TargetError, match=r"shape \[4, 3\]"):
        survey("set.npz", kind="classes")


@pytest.mark.parametrize("kind", ["masks", "classes"])
@pytest.mark.parametrize("root", ["root", "root/labels.csv"])
def test_several_binary_columns_are_neither_masks_nor_classes(kind, root):
    write_table()
    with pytest.raises(TargetError, match=r"several columns of 0 and 1 \(thin and lesion\)"):
        survey(root, kind=kind)


@pytest.mark.parametrize(
    ("targets", "found"),
    [
        (SIGNED, "real numbers from about -4 to 6"),
        (SIGNED.astype(np.int16), "signed values from -4 to 6"),
        (IMAGES, "different values"),
        (IMAGES // 16 + 100, "16 different values"),
        (IMAGES / np.float32(255), "different values"),
    ],
)
def test_images_are_refused_as_masks(targets, found):
    write_pairs(targets)
    with pytest.raises(TargetError, match=found):
        survey("root", images="noisy", labels="clean")


def test_the_command_names_the_task_that_takes_the_targets():
    write_pairs()
    assert "task=restoration" in cli("data", "root", "data.images=noisy", "data.labels=clean").err
    shutil.rmtree("root"), write_table()
    assert "task=multilabel" in cli("data", "root").err
    assert "task=multilabel" in cli("data", "root/labels.csv").err


def test_minus_one_is_still_void():
    masks = np.array([vessels(n, 24)[1][:16] // 255 for n in range(6)], np.float32)
    masks[:, 0] = -1
    write_pairs(masks, "masks")
    found = survey("root")
    assert np.array_equal(found.label(found.layout.cases[0]), masks[int(found.layout.cases[0].image.stem)])
