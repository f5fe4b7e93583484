"""Which files belong together, and to which split."""

import json
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from support import save, survey, vessels

from pdegcnn import InputError
from pdegcnn.datasets.layouts.find import find_layout, guess_kind
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing

IMAGE, LABEL = vessels(size=24)
NUMBERS = ["1", "10", "1a", "2"]  # which sort differently with and without a suffix

# The first is the image, the second its label, the third its field of view. Any others must be passed over.
LAYOUTS = {
    "DRIVE": [
        "training/images/{}_training.tif",
        "training/1st_manual/{}_manual1.gif",
        "training/mask/{}_training_mask.gif",
        "training/2nd_manual/{}_manual2.gif",
    ],
    "STARE": ["stare-images/im{}.ppm.gz", "labels-ah/im{}.ah.ppm.gz", None, "labels-vk/im{}.vk.ppm.gz"],
    "STARE, unpacked into one folder": ["im{}.ppm", "im{}.ah.ppm", None, "im{}.vk.ppm"],
    "CHASE_DB1": ["Image_{}L.jpg", "Image_{}L_1stHO.png", None, "Image_{}L_2ndHO.png"],
    "HRF": ["images/{}_dr.JPG", "manual1/{}_dr.tif", "mask/{}_dr_mask.tif"],
    "plain": ["images/{}.png", "masks/{}.tif", None],
    "suffixes": ["{} [é].jpg", unicodedata.normalize("NFD", "{} [é]_mask.png"), None],
    "fov": ["data/images/{}.png", "data/masks/{}.png", "data/fov/{}.png"],
    "patients": ["images/p{}/scan.png", "labels/p{}/scan_mask.png", None],
    "a folder each": ["case{}/image.png", "case{}/mask.png", None],
    "prefixes": ["img_{}.png", "mask_{}.png", None],
    "prefixes in folders": ["images/t{}.png", "masks/man_seg00{}.png", None],
    "no separator": ["images/{}x.png", "masks/{}xdrawn.png", None],
    "infixes": ["images/p{0}_img_{0}.png", "labels/p{0}_seg_{0}.png", None],
    "ISIC": ["Training_Input/ISIC_{}.jpg", "Training_GroundTruth/ISIC_{}_segmentation.png", None],
    "Cityscapes": ["leftImg8bit/ulm/ulm_{}_leftImg8bit.png", "gtFine/ulm/ulm_{}_gtFine_labelIds.png", None],
    "unknown folders": ["Zellen/{}.png", "Ausgemalt/{}.png", None],
    "unknown folders, the other way round": ["a/{}.jpg", "b/{}.jpg", None],
    "unknown suffix": ["{}.png", "{}_drawn.png", None],
    "unknown names, a folder each": ["c{}/raw.png", "c{}/cells.png", None],
    "extensions": ["{}.jpg", "{}.png", None],
    "a misleading parent": ["segmentation/raw/{}.png", "segmentation/drawn/{}.png", None],
    "previews": ["images/{}.png", "masks/{}.png", None, "previews/{}.png"],
    "only previews": ["thumbnails/{}.png", "masks/{}.png", None],
    "VOC": ["JPEGImages/{}.jpg", "SegmentationClass/{}.png", None, "SegmentationObject/{}.png"],
    "nnU-Net": ["imagesTr/c_{}_0000.png", "labelsTr/c_{}.png", None],
}


def write(image, label=None, numbers=NUMBERS):
    for number in numbers:
        save(Path("root", image.format(number)), IMAGE)
        if label:
            save(Path("root", label.format(number)), LABEL)


def found(kind="masks", root="root", **keys):
    layout = find_layout(DataSpec(kind=kind, root=root, **keys))
    assert not layout.problems
    return layout


def stems(layout):
    return {split: sorted(case.image.stem for case in cases) for split, cases in layout.splits.items()}


@pytest.mark.parametrize("patterns", LAYOUTS.values(), ids=LAYOUTS)
def test_files_pair_by_what_varies(patterns):
    write(*patterns[:2])
    for pattern in filter(None, patterns[2:]):
        write(pattern)
    Path("root/._1.png").touch()
    pairs = {
        tuple(path and path.relative_to("root").as_posix() for path in (case.image, case.label, case.fov))
        for case in found().splits["train"]
    }
    assert pairs == {tuple(pattern and pattern.format(n) for pattern in patterns[:3]) for n in NUMBERS}
    assert guess_kind(DataSpec(kind="masks", root="root")) == "masks"


def test_every_unpaired_file_is_listed():
    write("images/{}.png", "masks/{}.png", "ad"), write("images/b.png"), write("masks/c.png"), write("images/d.jpg")
    with pytest.raises(
        InputError, match=r"b.png has no label\n.*c.png has no image\n.*d.jpg and .*d.png have the same"
    ):
        survey("root")


def test_files_are_never_paired_by_their_order():
    write("images/{}.png", numbers="123"), write("masks/{}.png", numbers="456")
    with pytest.raises(InputError, match="data.images and data.labels"):
        survey("root")


def test_where_two_folders_could_be_the_labels_a_key_chooses():
    write("images/{}.png", "av/{}.png"), write("images/{}.png", "mask/{}.png")
    with pytest.raises(InputError, match="look like labels.*data.labels"):
        found()
    case = found(labels="av", fov="mask").cases[0]
    assert (case.label.parent.name, case.fov.parent.name) == ("av", "mask")


def test_explicit_folders_and_patterns():
    for split in ("train", "test"):
        write(f"{split}/x [1]/{{}}.png", f"{split}/y/{{}}_a.png"), write(f"{split}/y/{{}}_b.png")
    layout = found(images="*/x*", labels="*_a.png")
    assert stems(layout) == {"train": NUMBERS, "test": NUMBERS}
    assert all(case.label.name == f"{case.image.stem}_a.png" for case in layout.cases)
    assert len(found(root="root/train/x [1]", images=".", labels="../y/*_b.png").cases) == 4
    with pytest.raises(InputError, match="data.labels is z, which names no images"):
        found(labels="z")


@pytest.mark.parametrize(
    ("image", "label", "names"),
    [
        ("{s}/images/{n}.png", "{s}/masks/{n}.png", ("train_data", "val_data", "test_data")),
        ("{s}/images/{n}.png", "{s}/masks/{n}.png", ("TrainSet", "ValidationSet", "TestSet")),
        ("{s}/images/{n}.png", "{s}/masks/{n}.png", ("1. Training Set", "dev", "hold-out")),
        ("{s}/images/{n}.png", "{s}/masks/{n}.png", ("trainset", "valset", "testset")),
        ("{s}/raw/{n}.png", "{s}/drawn/{n}.png", ("cells_train2017", "cells_val2017", "cells_testA")),
        ("{s}/images/{n}.png", "{s}/masks/{n}.png", ("cellstrain", "cellsval", "cellstest")),
        ("X{s}/{n}.png", "Y{s}/{n}.png", ("train", "val", "test")),
        ("img_dir/{s}/{n}.png", "ann_dir/{s}/{n}.png", ("train", "val", "test")),
        ("{s}_images/{n}.png", "{s}_masks/{n}.png", ("train", "valid", "testing")),
        ("{s}/{n}.png", "{s}annot/{n}.png", ("train", "val", "test")),
        ("images/{s}/{n}.png", "masks/{n}.png", ("train", "val", "test")),
        ("my_test_project/{s}/images/{n}.png", "my_test_project/{s}/masks/{n}.png", ("train", "val", "test")),
        ("{s}_{n}.png", "{s}_{n}_anno.png", ("train", "val", "testA")),
        ("images/{n}_{s}.png", "masks/{n}_{s}.png", ("train", "val", "test")),
    ],
)
def test_a_split_however_it_is_spelt(image, label, names):
    for name, numbers in zip(names, ("123", "45", "67"), strict=True):
        write(*(pattern.format(s=name, n="{}") for pattern in (image, label)), numbers)
    layout = found()
    digits = {split: "".join(c for name in held for c in name if c.isdigit()) for split, held in stems(layout).items()}
    assert digits == {"train": "123", "validation": "45", "test": "67"}
    assert all(set(case.image.stem) <= set(case.label.stem) for case in layout.cases)


def test_a_key_names_a_split_or_undoes_one():
    for folder, numbers in (("latest", "12"), ("test_tubes", "3"), ("old", "4")):
        write(f"{folder}/images/{{}}.png", f"{folder}/masks/{{}}.png", numbers)
    assert "data.splits.test_tubes=none" in found().notes[0]
    splits = {"test_tubes": "none", "latest": "test", "old": "ignore"}
    assert stems(found(splits=splits)) == {"train": ["3"], "test": ["1", "2"]}
    with pytest.raises(InputError, match="data.splits names lattest, but nothing"):
        found(splits={"lattest": "test"})


def test_folders_that_may_be_splits_are_pointed_out():
    for folder in ("seen", "unseen"):
        write(f"{folder}/images/{folder}{{}}.png", f"{folder}/masks/{folder}{{}}.png")
    assert "data.splits.unseen=test" in found().notes[0]
    assert "data.splits.unseen=test" in found("classes").notes[0]
    assert {len(cases) for cases in found("classes", splits={"unseen": "test"}).splits.values()} == {8}


def test_a_test_image_that_is_also_trained_on_is_pointed_out():
    write("train/images/{}.png", "train/masks/{}.png", "a"), write("test/images/{}.png", "test/masks/{}.png", "bc")
    save("root/test/images/c.png", vessels(1, 24)[0])
    (note,) = survey("root").notes
    assert note.endswith("scored: test/images/b.png (of train/images/a.png).")


def test_voc_with_its_lists():
    write("VOC2012/JPEGImages/{}.jpg", "VOC2012/SegmentationClass/{}.png", "abcd"), write("VOC2012/JPEGImages/e.jpg")
    assert stems(found()) == {"train": list("abcd")}
    lists = {"Segmentation/train": "a\r\nc\r\n", "Segmentation/val": "\ufeffb\n\n", "Segmentation/trainval": "a\nb\nc"}
    for name, text in (lists | {"Main/train": "b\ne\n"}).items():
        Path(f"root/VOC2012/ImageSets/{name}").parent.mkdir(parents=True, exist_ok=True)
        Path(f"root/VOC2012/ImageSets/{name}.txt").write_text(text)
    assert stems(survey("root", validation=0.15).layout) == {"train": ["a", "c"], "validation": ["b"]}
    assert stems(found(lists="none")) == {"train": list("abcd")}
    Path("root/VOC2012/ImageSets/Segmentation/val.txt").write_text("a\nb\nz\n")
    with pytest.raises(InputError, match="a.jpg is listed for both train and validation\n.*names z, which is not"):
        found()


def test_lists_of_several_folds_need_a_key():
    write("images/{}.png", "masks/{}.png", "abc")
    for fold, name in enumerate("ab"):
        Path(f"root/fold{fold}").mkdir()
        Path(f"root/fold{fold}/test_ids.txt").write_text(f"./images/{name}.png masks/{name}.png\n")
    with pytest.raises(InputError, match="data.lists=fold0"):
        found()
    assert stems(found(lists="fold1")) == {"train": ["a", "c"], "test": ["b"]}


def test_nnunet_with_its_channels_classes_and_folds():
    label = np.uint8(LABEL > 0) * 2
    label[0] = 3
    for case in ("Tr/a_1", "Tr/a_2", "Tr/a_3", "Ts/a_4"):
        for channel in range(2):
            save(f"root/Dataset001/images{case}_000{channel}.png", IMAGE[..., channel])
        if case.startswith("Tr"):
            save(f"root/Dataset001/labels{case}.png", label)
    labels = {"background": 0, "vein": 2, "artery": 1, "ignore": 3}
    Path("root/Dataset001/dataset.json").write_text(json.dumps({"labels": labels}))
    Path("root/Dataset001/splits_final.json").write_text(json.dumps([{"train": ["a_1", "a_3"], "val": ["a_2"]}]))
    opened = survey("root")
    assert stems(opened.layout) == {"train": ["a_1_0000", "a_3_0000"], "validation": ["a_2_0000"]}
    assert opened.classes == ["background", "artery", "vein"]
    image, read, _ = opened.sample(opened.layout.cases[0])
    assert np.array_equal(image, IMAGE[..., :2])
    assert np.array_equal(read, np.where(label == 3, -1, label.astype(int)))
    Path("root/Dataset001/dataset.json").write_text("{")
    with pytest.raises(InputError, match="dataset.json is not as nnU-Net writes it"):
        found()


@pytest.mark.parametrize(
    ("folders", "expected"),
    [
        (["archive/pets/cat", "archive/pets/dog"], {"train": {"cat", "dog"}}),
        (["train/cat", "train/dog", "test"], {"train": {"cat", "dog"}, "test": {None}}),
        (["cat", "dog", "test_images"], {"train": {"cat", "dog"}, "test": {None}}),
        (["train/cat", "train/dog", "test/images"], {"train": {"cat", "dog"}, "test": {None}}),
        (["Training Data/cat", "Training Data/dog", "TestSet/cat"], {"train": {"cat", "dog"}, "test": {"cat"}}),
        (["seg_train/seg_train/sea", "seg_test/seg_test/sea"], {"train": {"sea"}, "test": {"sea"}}),
        (["cat/train", "dog/train", "cat/val"], {"train": {"cat", "dog"}, "validation": {"cat"}}),
        (["bus", "train", "test_tube"], {"train": {"bus", "train", "test_tube"}}),
        (["train/cat", "train/dog", "seg_pred"], {"train": {"cat", "dog"}}),
        (["cat", "dog", "unlabeled"], {"train": {"cat", "dog"}}),
        (["study/cat", "study/dog", "test/cat"], {"train": {"cat", "dog"}, "test": {"cat"}}),
        (["valid", "invalid"], {"train": {"valid", "invalid"}}),
        (["mask", "no_mask"], {"train": {"mask", "no_mask"}}),
        (["train/bus", "train/train", "test/train"], {"train": {"bus", "train"}, "test": {"train"}}),
    ],
)
def test_a_split_is_never_a_class(folders, expected):
    for folder in folders:
        write(folder + "/{}.png", numbers="12")
    layout = found("classes")
    assert {split: {case.category for case in cases} for split, cases in layout.splits.items()} == expected
    assert len(expected["train"]) < 2 or guess_kind(DataSpec(kind="masks", root="root")) == "classes"


ROWS = [
    ["images/é.png", "m/1.png", "train"],
    ["images/b, 2.png", "m/2.png", "Val"],
    ["images/ż.png", "m/3.png", "TEST"],
]


def sheet(heading="image,label,split", rows=ROWS, separator=",", encoding="utf-8"):
    for image, label, _ in ROWS:
        write(image, label, "1")
    lines = [heading, *(separator.join(f'"{cell}"' if "," in cell else cell for cell in row) for row in rows)]
    Path("root/set.csv").write_bytes("\r\n".join(lines).encode(encoding))
    return "root/set.csv"


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "heading": "Image\tMask\tSet", "separator": "\t"},
        {"encoding": "cp1250", "heading": "sep=;\nMy cells;;\n;;\nimage_path;mask_path;split\n;;", "separator": ";"},
        {"heading": ""},
        {"heading": "Bild,Maske,Teil"},
        {"heading": "split, id, label, image", "rows": [[s, " 7", f" {m} ", i.replace("/", "\\")] for i, m, s in ROWS]},
        {"rows": [*ROWS, ROWS[0], ["3 rows in all", "", ""]]},
    ],
)
def test_a_csv_as_any_spreadsheet_saves_it(form):
    layout = found(root=sheet(**form))
    rows = [[e.image.relative_to("root").as_posix(), f"m/{e.label.name}", s] for s, (e,) in layout.splits.items()]
    assert rows == [[*row[:2], split] for row, split in zip(ROWS, ("train", "validation", "test"), strict=True)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["images/x.png", "m/1.png", "train"], "line 5: there is no images/x.png"),
        (["images/é.png", "m/1.png", "test"], "line 5: images/é.png has another label or split in line 2"),
        (["m/1.png", "m/1.png", "fold3"], "line 5: 'fold3' is not .* data.splits.fold3=test"),
        (["m/1.png", "m/1.png", ""], "line 5: the split is empty"),
        (["m/1.png", "", "train"], "line 5: m/1.png has no label"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(InputError, match=message):
        survey(sheet(rows=[*ROWS, row]))


@pytest.mark.parametrize("heading", ["fold", "is_test"])
def test_a_split_in_numbers_is_not_passed_over(heading):
    root = sheet(f"image,label,{heading}", [[*row[:2], flag] for row, flag in zip(ROWS, "001", strict=True)])
    with pytest.raises(InputError, match="data.splits.1=test"):
        survey(root)
    assert stems(found(root=root, splits={"0": "train", "1": "test"}))["test"] == ["ż"]


def test_a_csv_of_classes_and_one_that_is_not_the_root():
    root = sheet("file,class,label,split", [[image, "a", f"grade {label[2]}", s] for image, label, s in ROWS])
    with pytest.raises(InputError, match="data.columns.label=class"):
        found("classes", root)
    assert survey(root, kind="classes", columns={"label": "label"}).classes == ["grade 1", "grade 2", "grade 3"]
    sheet()
    assert "Warning: unused: 1 case table (set.csv). Its splits" in found("classes").notes[-1]


def test_a_split_is_remembered_wherever_the_files_go():
    for number in range(8):
        image, label = vessels(number, 24)
        save(f"root/images/{number}.png", image), save(f"root/masks/{number}.png", label)
    first = survey("root", test=0.4, validation=0.2)
    known = StoredPreprocessing(memory=first.memory)

    shutil.move("root", "moved/deeper")
    save("moved/deeper/images/00.png", IMAGE[::-1]), save("moved/deeper/masks/00.png", LABEL)
    again = survey("moved", known, test=0)
    assert stems(again.layout) == stems(first.layout)
    assert "Left out: 1 image that the run did not have." in again.notes

    trained = stems(first.layout)["train"][0]
    write("images/{}.png", "masks/{}.png", "0123")
    for path in Path("root/images").iterdir():
        save(path, IMAGE // 2)
    for folder in ("images", "masks"):
        shutil.copy(f"moved/deeper/{folder}/{trained}.png", f"root/{folder}/renamed.png")
    other = survey("root", known, test=0)
    assert stems(other.layout) == {"train": list("0123")}
    assert "Left out: 1 image that the run trained on." in other.notes


def test_fewer_training_images_are_nested_and_leave_the_other_splits_alone():
    write("images/{}.png", "masks/{}.png", "0123456789")
    one, three, whole = (stems(survey("root", validation=0.25, train_images=count).layout) for count in (1, 3, None))
    assert [len(split["train"]) for split in (one, three, whole)] == [1, 3, 6]
    assert set(one.pop("train")) < set(three.pop("train")) < set(whole.pop("train"))
    assert one == three == whole
    with pytest.raises(InputError, match="data.train_images=7, but training has only 6"):
        survey("root", validation=0.25, train_images=7).check()


def test_each_class_gives_that_many_training_images():
    write("cats/{}.png", numbers="012345"), write("dogs/{}.png", numbers="678")
    chosen = survey("root", kind="classes", test=0, train_images=2).layout.splits["train"]
    assert sorted(case.category for case in chosen) == ["cats", "cats", "dogs", "dogs"]
    with pytest.raises(InputError, match="only 3 of class dogs"):
        survey("root", kind="classes", test=0, train_images=4).check()
