"""Every file is used or listed, every label survives, and a dataset's own description counts."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from datasets.earlier import opened, stored_by
from matplotlib.figure import Figure
from support import cli, paletted, save, save_nifti, succeed, survey, tubes, vessels

from pdegcnn import InputError
from pdegcnn.common.figures import save_figure
from pdegcnn.data import MaskFolder
from pdegcnn.datasets.files.listing import list_files
from pdegcnn.datasets.layouts.find import guess_kind
from pdegcnn.datasets.layouts.multi_file import by_channel
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing

PAIRS = [vessels(seed, 24) for seed in range(3)]
HALF = np.indices((24, 24))[1] < 12


def put(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content if isinstance(content, str) else json.dumps(content))


def write(image="images/{}.png", label="masks/{}.png"):
    for number, (pixels, mask) in enumerate(PAIRS):
        save(f"root/{image.format(number)}", pixels)
        if label:
            save(f"root/{label.format(number)}", mask)


def write_scans(labels, affine=None, images=None):
    for number, label in enumerate(labels):
        image = tubes(number, label.shape)[0] if images is None else images[number]
        save_nifti(f"root/imagesTr/c{number}_0000.nii", image, affine)
        save_nifti(f"root/labelsTr/c{number}.nii", label.astype(np.uint8), affine)


def scans(known=None, **keys):
    return survey("root", known, **{"dimensions": 3, "test": 0} | keys)


def test_every_unused_file_is_listed_with_its_kind():
    write(), write("overlay/{}.png", "2nd_manual/{}.png")
    save("root/extra/0.png", PAIRS[0][1])
    for name, text in {"a.npy": "", "0.json": '{"shapes": []}', "README": "", "masks/.DS_Store": ""}.items():
        put(f"root/{name}", text)
    found = survey("root")
    counts = {kind: len(names) for kind, names in found.layout.unused.items()}
    assert counts == {
        "annotation file": 1,
        "mask": 1,
        "other file": 1,
        "preview": 3,
        "second mask": 3,
        "unread file": 1,
    }
    assert sum(note.startswith("Warning: unused") for note in found.notes) == 3
    assert "as second masks:\n  2nd_manual/0.png" in succeed("data", "root", "--unused").out


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("all.json", '{"images": [], "annotations": [{"segmentation": []}]}'),
        ("p1/0.json", '{"shapes": []}'),
        ("labels/0.txt", "0 0.1 0.1 0.5 0.1 0.5 0.5"),
        ("p1/0.xml", "<annotation><bndbox/></annotation>"),
    ],
)
def test_polygons_are_named_and_never_make_a_class_of_each_folder(name, text):
    write("p1/{}.png", None), write("p2/x{}.png", None), put(f"root/{name}", text)
    outcome = cli("data", "root")
    assert outcome.status == 2
    assert f"({name}), but masks are needed" in outcome.err


@pytest.mark.parametrize(
    "names",
    [
        [("patient{}/a.png", None), ("patient{}/b1.png", None)],
        [("TCGA_{0}/{0}.png", None), ("TCGA_{0}/1{0}.png", None)],
        [("type{0}/{0}1.png", "type{0}/{0}{0}77.png"), ("type{0}/{0}2.png", None)],
    ],
)
def test_a_dataset_that_does_not_pair_is_not_a_class_for_each_patient(names):
    for image, label in names:
        write(image, label)
    assert guess_kind(DataSpec(kind="masks", root="root")) == "masks"
    assert "Warning: each folder is taken for a class" in survey("root", kind="classes", test=0, groups="none").notes[0]


@pytest.mark.parametrize(
    ("image", "label"),
    [
        ("B20_{n}/B20_{n}_{c}.png", "B20_{n}/B20_{n}_seg.png"),
        ("case{n}/{c}.png", "case{n}/mask.png"),
        ("images/{n}_{c}.png", "labels/{n}.png"),
        ("{c}/{n}.png", "masks/{n}.png"),
        ("train/images/{c}/x{n}.png", "train/labels/x{n}.png"),
    ],
)
def test_a_file_for_each_channel(image, label):
    for n, (pixels, mask) in enumerate(PAIRS):
        save(f"root/{label.format(n=n)}", mask)
        for place, c in enumerate(("flair", "t1", "t2")):
            last = save(f"root/{image.format(n=n, c=c)}", pixels[..., place])
    found = survey("root", test=0)
    for case, (pixels, mask) in zip(found.layout.cases, PAIRS, strict=True):
        assert all(map(np.array_equal, found.sample(case), (pixels, mask > 0)))
    joined = by_channel(list_files(Path("root")), found.facts.channel_names)
    assert [paths for paths in joined.values() if paths[1:]] == [list(case.images) for case in found.layout.cases]
    last.unlink()
    with pytest.raises(InputError, match="has no t2 beside it"):
        survey("root")


def test_another_mask_is_never_a_channel():
    for n, (pixels, mask) in enumerate(PAIRS):
        for name, content in {"ct": pixels[..., 0], "liver": mask * HALF, "seg": mask}.items():
            save(f"root/case{n}/{name}.png", content)
    found = survey("root")
    assert {(case.images[-1].name, case.label.name) for case in found.layout.cases} == {("ct.png", "seg.png")}
    assert "Warning: unused: 3 masks (case0/liver.png" in found.notes[0]


def test_a_second_label_is_not_taken_for_a_field_of_view_in_silence():
    write(), write(label="labels/{}.png")
    assert "masks/0.png is taken for a field of view, but looks like a label" in survey("root").notes[-1]


def test_the_problems_are_those_of_the_pairing_that_fits_best():
    write("c{}/scan.png", None), save("root/c0/outline.png", PAIRS[0][1]), save("root/c1/outline.png", PAIRS[1][1])
    with pytest.raises(InputError, match=r":\n  root/c2/scan.png has no label$"):
        survey("root")


@pytest.mark.parametrize(
    ("image", "label"),
    [
        ("s{n}/ct.png", "s{n}/segmentations/{c}.png"),
        ("s{n}/ct.png", "s{n}/{c}.png"),
        ("s{n}/image.png", "s{n}/mask_{c}.png"),
        ("images/{n}.png", "masks/{n}_{c}.png"),
        ("images/{n}.png", "masks/{c}/{n}.png"),
        ("images/i_{n}.png", "masks/{c}/i_{n}_{c[0]}.png"),
        ("a{n}.png", "a{n}_{c}_mask.png"),
    ],
)
def test_a_file_for_each_class(image, label):
    """The part lies within the whole, and the last case lacks it."""
    expected = [(mask > 0) * (2 - (HALF & (np.arange(24) < 6) & (n < 2))) for n, (_, mask) in enumerate(PAIRS)]
    for n, (pixels, mask) in enumerate(PAIRS):
        save(f"root/{image.format(n=n)}", pixels), save(f"root/{label.format(n=n, c='whole')}", mask)
        if n < 2:
            save(f"root/{label.format(n=n, c='a_part')}", np.uint8(expected[n] == 1))
    found = survey("root", test=0)
    assert found.classes == ["background", "a_part", "whole"]
    assert np.array_equal(list(map(found.label, found.layout.cases)), expected)
    assert found.kept[1] == 1 > found.kept[2] == pytest.approx(np.equal(expected, 2).sum() / np.count_nonzero(expected))


def test_our_plots_among_the_data_are_no_class_and_hide_no_image():
    write("cat/{}.png", None)
    write("dog/{}.png", None)
    plot = Figure(figsize=(0.24, 0.24))
    plot.savefig("root/dog/!spectrogram.png")
    own = list_files(Path("root"))
    assert len(own) == 7
    for name in ("runs/compare_root/cases.png", "runs/compare_root/report_time_1.png", "inspection/a.png", "cat/!.png"):
        save_figure(plot, Path("root", name))
    assert list_files(Path("root")) == own
    assert survey("root", kind="classes").classes == ["cat", "dog"]


def test_observers_are_no_classes():
    write(label="masks/{}_rater1.png"), write(label="masks/{}_rater2.png")
    with pytest.raises(InputError, match="cannot be paired"):
        survey("root")
    for path in Path("root/masks").iterdir():
        path.rename(str(path).replace("rater1", "ada").replace("rater2", "bo"))
    with pytest.raises(InputError, match="The class bo vanishes .* several observers"):
        survey("root")


def test_classes_go_by_the_names_beside_each_mask():
    lists = [["artery", "vein"], ["vein"], ["vein", "artery"]]
    for n, ((pixels, _), names) in enumerate(zip(PAIRS, lists, strict=True)):
        indices = np.pad(np.where(HALF, 1, len(names))[4:-4], [(4, 4), (0, 0)])
        save(f"root/p{n}/img.png", pixels), put(f"root/p{n}/label_names.txt", "\n".join(["_background_", *names]))
        save(f"root/p{n}/label.png", paletted(indices, [(0, 0, 0), (128, 0, 0), (0, 128, 0)]))
    found = survey("root", test=0)
    assert found.classes == ["background", "artery", "vein"]
    assert [found.label(case)[9, [0, -1]].tolist() for case in found.layout.cases] == [[1, 2], [2, 2], [2, 1]]
    for other in ("p0", "p1"):
        Path("root", other).rename(other)
    alone = survey("root", StoredPreprocessing.of(found.facts, 3), test=0)
    assert alone.label(alone.layout.cases[0])[9, [0, -1]].tolist() == [2, 1]


def test_one_list_of_names_serves_all_masks():
    write(), put("root/class_names.txt", "_background_\ncrack\n")
    assert survey("root").classes == ["background", "crack"]
    put("root/class_names.txt", "_background_\ncrack\nhole\n")
    assert "do not fit their values, and are ignored" in survey("root").notes[-1]


@pytest.mark.parametrize(("thin", "thick"), [(110, 111), (254, 255), (7, 1)])
def test_a_value_that_recurs_is_a_class(thin, thick):
    label = np.zeros((12, 12, 12), int)
    label[1:9, 1:9, 1:9], label[10, 10, 2:7] = thick, thin
    write_scans([label] * 3)
    assert {str(thin), str(thick)} < set(scans().facts.labels["values"])
    facts = scans().facts
    facts.classes = ["a", "b"]
    facts.labels["values"] = ["0", str(thick)]
    assert scans(StoredPreprocessing.of(facts, 1)).classes == ["a", "b"]


def test_the_grid_keeps_thin_structures_or_says_what_is_lost():
    label = np.zeros((30, 30, 4), int)
    label[2:14, 2:28], label[20, 2:28] = 1, 2
    write_scans([label], np.diag([0.5, 0.5, 6, 1]))
    data = MaskFolder("root", dimensions=3, test=0)
    batch = data.scored["train"].batch([0], 0)
    assert (batch["target"] == 2).float().mean() == pytest.approx((label == 2).mean(), rel=0.4)
    assert data.survey.pixels_of(data.survey.layout.cases[0])[2] == (batch["target"] == 2).sum()
    assert batch["spacing"].tolist() == [[6, 0.5, 0.5]]
    with pytest.raises(InputError, match="The class 2 vanishes in isotropic voxels of 1.5 mm"):
        scans(spacing=1.5)
    label[18:26, 2:6] = 2
    write_scans([label], np.diag([0.5, 0.5, 6, 1]))
    assert any("Warning: the class 2 loses" in note for note in scans(spacing=1.5).notes)


def test_an_inverting_lut_changes_no_value():
    write(label=None)
    for n, (_, mask) in enumerate(PAIRS):
        put(path := f"root/masks/{n}.tif", "")
        tifffile.imwrite(path, mask, photometric="miniswhite", description="ImageJ=1.54f\n", metadata=None)
    Path(path).unlink(), save("root/masks/2.png", paletted(mask, [(255 - index,) * 3 for index in range(256)]))
    found = survey("root", test=0)
    assert all(np.array_equal(found.label(c), mask > 0) for c, (_, mask) in zip(found.layout.cases, PAIRS, strict=True))
    before = survey("root", stored_by(found, 2), test=0)
    assert np.array_equal(before.label(before.layout.cases[0]), PAIRS[0][1] == 0)
    for kind, version in (("masks", 1), ("drive", 1), ("synthetic", 1), ("lines", 3), ("module", 3), ("drive", 4)):
        read = survey("root", opened({"data": kind}, version, 3), test=0)
        assert np.array_equal(read.label(read.layout.cases[0]), (PAIRS[0][1] > 0) != (kind == "masks"))


def test_the_splits_folds_and_regions_of_a_description():
    write_scans([tubes(n)[1] * (1 + (np.arange(10) < 5)) for n in range(4)])
    rows = [{"image": [f"./imagesTr/c{n}_0000.nii"], "label": f"labelsTr/c{n}.nii", "fold": n // 2} for n in range(4)]
    labels = {"background": 0, "whole": [1, 2], "core": [2]}
    put(
        "root/dataset.json", {"training": rows[:2], "validation": rows[2:3], "test": rows[3:], "labels": labels, "x": 1}
    )
    found = scans(test=0.2)
    assert {split: len(cases) for split, cases in found.layout.splits.items()} == {
        "train": 2,
        "validation": 1,
        "test": 1,
    }
    assert (found.classes, found.facts.regions) == (["background", "whole_1", "core"], {"whole": [1, 2]})
    assert "Ignored in dataset.json: x." in found.notes
    assert [case.label.name for case in scans(folds=2, fold=1).layout.splits["validation"]] == ["c2.nii"]
    assert any("own folds are ignored" in note for note in scans(folds=3).notes)
    assert list(scans(stored_by(found, 2)).layout.splits) == ["train"]
    put("root/dataset.json", {"validation": rows[:1], "training": rows[:3]})
    found = scans()
    assert {split: len(cases) for split, cases in found.layout.splits.items()} == {"train": 2, "validation": 1}
    assert "c0.nii for two splits" in found.notes[0]
    assert found.layout.unused == {"image": ["imagesTr/c3_0000.nii"], "mask": ["labelsTr/c3.nii"]}


def test_ct_has_one_window_whatever_its_padding_and_metal():
    labels = [tubes(n)[1] for n in range(2)]
    images = [np.stack([40 + 60 * label.astype(np.int16), label * (9 + n)], -1) for n, label in enumerate(labels)]
    images[0][0, ..., 0], images[1][:2, ..., 0], images[1][-1, ..., 0] = -1000, -3024, 3071
    write_scans(labels, images=images), put("root/dataset.json", {"channel_names": {"0": "CT", "1": "PET"}})
    for keys, tissue in (({}, 0.52), ({"black_level": -60, "white_level": 140}, 0.5)):
        for found in (first := scans(**keys), scans(StoredPreprocessing.of(first.facts, 2))):
            for image in map(found.image, found.layout.cases):
                assert (np.median(image[..., 0]), image[..., 1].max()) == (pytest.approx(tissue), 1)


@pytest.mark.parametrize("keys", [{}, {"black_level": 0, "white_level": 80}])
def test_pet_that_is_called_ct_gets_a_window_from_its_own_values(keys):
    labels = [tubes(n)[1] for n in range(2)]
    images = [np.stack([np.where(label, 40.0, -900), label * (4.0 + 4 * n)], -1) for n, label in enumerate(labels)]
    write_scans(labels, images=images), put("root/dataset.json", {"channel_names": {"0": "CT", "1": "CT"}})
    for found in (first := scans(**keys), scans(StoredPreprocessing.of(first.facts, 2), **keys)):
        assert found.reader.windows == [[0, 80] if keys else [-1000, 1000], [0, 8]]
        assert [found.image(case)[..., 1].max() for case in found.layout.cases] == [0.5, 1]


@pytest.mark.parametrize("home", ["nnUNet_preprocessed", "elsewhere"])
def test_folds_are_found_where_nnunet_writes_them(home, monkeypatch):
    write_scans([tubes(n)[1] for n in range(4)])
    Path("nnUNet_raw").mkdir(), Path("root").rename(root := "nnUNet_raw/Dataset007_Tubes")
    put(f"{home}/Dataset007_Tubes/splits_final.json", json.dumps([{"val": ["c1", "c3"]}, {"val": ["c0", "c2"]}]))
    monkeypatch.setenv("nnUNet_preprocessed", "elsewhere")
    found = survey(root, dimensions=3)
    assert [case.label.name for case in found.layout.splits["validation"]] == ["c1.nii", "c3.nii"]
    assert "validation" not in survey(root, stored_by(found, 3), dimensions=3).layout.splits


def test_many_values_that_keep_their_places_are_classes():
    cells = np.kron(np.arange(1, 49).reshape(3, 4, 4), np.pad(np.ones((3, 3, 3), int), (1, 0)))
    write_scans([cells, np.pad(cells, ((3, 0), (0, 5), (2, 0))), cells * (cells < 40)])
    assert len(scans().classes) == 49
    write_scans([np.r_[0, 1 + np.random.default_rng(n).permutation(48)][cells] for n in range(3)])
    assert len(scans().classes) == 2


@pytest.mark.parametrize(("background", "paint"), [(0, 255), (0, 1)])
def test_a_numbered_mask_is_added_to_the_first_unless_it_repeats_it(background, paint):
    left = np.arange(PAIRS[0][1].shape[1]) < 12
    for n, (image, mask) in enumerate(PAIRS):
        save(f"root/scan ({n}).png", image)
        save(f"root/scan ({n})_mask.png", np.uint8(np.where(mask * (left if n == 1 else 1), paint, background)))
    save("root/scan (1)_mask_1.png", np.uint8(np.where(PAIRS[1][1] * ~left, paint, background)))
    succeed("data", "root", "--write", "set.csv", "data.test=0", "data.validation=0")
    for found in (survey("set.csv", test=0), survey("root", test=0)):
        assert np.array_equal(found.label(found.layout.cases[1]), PAIRS[1][1] > 0)
    before = survey("root", stored_by(found, 3), test=0)
    assert np.array_equal(before.label(before.layout.cases[1]), PAIRS[1][1] * left > 0)
    save("root/scan (1)_mask_1.png", PAIRS[1][1])
    assert survey("root").layout.unused == {"mask": ["scan (1)_mask_1.png"]}


def test_mirrored_classes_are_found_by_name_or_place():
    label = np.zeros((12, 12, 12), int)
    label[1:4, 3:9, 2:6], label[8:11, 3:9, 2:6] = 1, 2
    write_scans([label] * 2)
    assert "mirror images: 1 / 2" in scans().notes[-1]
    write_scans([label.transpose(1, 0, 2)] * 2)
    assert not any("mirror" in note for note in scans().notes)
    assert "mirror images: L kidney / R kidney" in scans(class_names=["none", "L kidney", "R kidney"]).notes[-1]
