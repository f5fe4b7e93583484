"""Groups, copies, folds, and a dataset's identity."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy
from datasets.earlier import stored_by
from support import save, save_nifti, survey, write_digits

from pdegcnn import InputError
from pdegcnn.data.catalog import open_data
from pdegcnn.datasets.overview import overview, recognise
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import DataRecord, StoredPreprocessing

LABEL = np.uint8(np.indices((32, 32))[0] < 5) * 255


def picture(seed, shape=(32, 32)):
    smooth = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1)
    return np.uint8(np.clip(128 + 150 * smooth, 0, 255))


def write(names, masks=True):
    for seed, name in enumerate(names):
        save(f"root/{name}.png", picture(seed))
        if masks:
            save(f"root/{name}_mask.png", LABEL)


def groups(found):
    return {split: set(map(found.layout.group_of, cases)) for split, cases in found.layout.splits.items()}


def assert_apart(found, number):
    assert sum(map(len, groups(found).values())) == len(set().union(*groups(found).values())) == number


@pytest.mark.parametrize(
    "name",
    ["patient{p}/{k}", "{w}/{k}", "site/{p}/a/{k}", "P0{p}_{k}", "s{k}_subject-{p}", "TCGA_CS_{p}z{k}", "0{p}{e}"],
)
def test_whole_patients_are_held_out(name):
    write([name.format(p=p, k=k, w=w, e="LR"[k]) for p, w in enumerate(["al", "bo", "cy", "di", "ed"]) for k in (0, 1)])
    found = survey("root", validation=0.2)
    assert_apart(found, 5)
    assert [len(found.layout.splits[split]) for split in ("train", "validation", "test")] == [6, 2, 2]
    assert "10 images make 5 groups" in found.notes[0]
    assert_apart(survey("root", groups="none"), 10)


@pytest.mark.parametrize("names", [["a_1", "a_2", "b_1", "b_2"], ["north/1", "north/2", "south/3", "south/4"]])
def test_kinds_and_sites_are_no_groups(names):
    write(names)
    assert_apart(survey("root"), 4)


def test_names_that_recur_in_each_class_or_are_the_class_are_no_groups():
    write([f"{name}/{k}_{name}" for name in "abc" for k in range(4)], masks=False)
    assert_apart(survey("root", kind="classes"), 12)
    shutil.rmtree("root")
    write([f"s{p}/s{p}_{k}" for p in range(3) for k in range(4)], masks=False)
    assert_apart(survey("root", kind="classes"), 12)


def test_a_key_settles_the_groups():
    write([f"{folder}/{name}{k}" for folder in "xy" for name in "abc" for k in (9, 10)])
    assert set().union(*groups(survey("root", groups="folder")).values()) == {"x", "y"}
    assert set().union(*groups(survey("root", groups=r"^(\w)\d")).values()) == set("abc")
    runs = survey("root", groups=3).layout
    assert {runs.id_of(case) for case in runs.cases if runs.group_of(case) == "run 0"} == {
        "x/a9.png",
        "x/a10.png",
        "x/b9.png",
    }
    for keys, message in [
        ({"groups": "^a"}, "finds nothing in the name of x/b10.png"),
        ({"groups": "("}, "It takes folder, none"),
        ({"groups": "folder", "validation": 0.2}, "They are 1 group, and data.groups=none"),
        ({"groups": "folder", "folds": 3}, "data.folds is 3, but .* only 2 groups"),
        ({"folds": 3, "fold": 3}, "data.fold is 3, but data.folds=3 has 0 to 2"),
        ({"fold": 1}, "data.folds is not set"),
    ]:
        with pytest.raises(InputError, match=message):
            survey("root", **keys)


def test_a_released_run_keeps_its_split_and_is_warned():
    write([f"patient{p}/{k}" for p in range(3) for k in range(4)])
    then = survey("root", groups="none")
    now = survey("root", stored_by(then, 2))
    assert now.memory == then.memory
    assert "Warning: the split divides" in now.notes[-1]
    assert_apart(survey("root", StoredPreprocessing.of(survey("root").facts, 1)), 3)


def test_the_users_own_split_is_kept_and_warned_of():
    write(["train/patient1_a", "train/patient2_a", "test/patient1_b"])
    assert "divides 1 group (by their names: patient1)" in survey("root").notes[-1]


def test_duplicates_stay_together_however_they_are_rotated_or_compressed():
    write("abcdefgh")
    for seed, (name, turn) in enumerate({"w.jpg": np.rot90, "x.png": np.fliplr, "y.jpg": np.transpose}.items()):
        save(f"root/{name}", turn(picture(seed)), quality=85), save(f"root/{name[0]}_mask.png", turn(LABEL))
    found = survey("root", folds=4)
    assert_apart(found, 8)
    pairs = {found.layout.id_of(case): name for case, name in found.layout.groups.items() if case.image.stem > "h"}
    assert pairs == {"w.jpg": "a.png", "x.png": "b.png", "y.jpg": "c.png"}


def test_a_rotated_volume_in_the_users_test_split_is_found():
    for seed, name in enumerate(["train/a", "train/b", "train/c", "test/d"]):
        volume = picture(seed % 3, (10, 12, 14))
        volume = volume.transpose(1, 2, 0)[::-1] if seed == 3 else volume
        save_nifti(f"root/{name}.nii", volume), save_nifti(f"root/{name}_seg.nii", np.uint8(volume > 150))
    assert "test/d.nii (of train/a.nii)" in survey("root", dimensions=3).notes[-1]


def test_consecutive_slices_are_pointed_out():
    block = picture(0, (20, 32, 32)) * 2
    for number, image in enumerate(block):
        save(f"root/{number}.png", image), save(f"root/{number}_mask.png", LABEL)
    assert "data.groups=2 holds them out in runs" in survey("root").notes[-1]
    assert not survey("root", groups="none").notes


def test_folds_hold_every_case_once_with_the_classes_in_proportion():
    names = [
        f"train/{c}/patient{c}{p}_{k}" for c, n in (("a", 9), ("b", 3)) for p in range(n) for k in range(1 + p % 2)
    ]
    write([*names, "val/b/patientb7", "val/b/patientb8", "test/a/x", "test/b/y"], masks=False)
    spec = {"kind": "classes", "root": "root", "folds": 3, "validation": 0.3}
    folds = [open_data(DataSpec(**spec, fold=fold), None, seed=fold) for fold in range(3)]
    held = [[case.id for case in data.cases["validation"]] for data in folds]
    assert sum(map(len, held)) == len(set().union(*held)) == len(names) + 2
    for data, ids in zip(folds, held, strict=True):
        counts = Counter(name.split("/")[1] for name in ids)
        assert (counts["a"], counts["b"]) in ((4, 2), (5, 2))
        assert data.scored["validation"].labels.tolist() == [name.split("/")[1] == "b" for name in ids]
        assert not {case.group for case in data.cases["train"]} & {case.group for case in data.cases["validation"]}
        assert [case.id for case in data.cases["test"]] == ["test/a/x.png", "test/b/y.png"]
    assert len({data.identity for data in folds}) == 1
    assert open_data(DataSpec(**spec, seed=1), None).cases["validation"] != folds[0].cases["validation"]
    assert overview(recognise(DataSpec(root="root")))[:5] == ("classes", 2, len(names) + 2, 14, 2)


def test_a_dataset_is_known_by_its_content_and_split():
    write("abcdefgh")
    first = survey("root").identity
    assert "test" not in survey("root", folds=2).layout.splits
    assert survey(shutil.copytree("root", "else/where"), train_images=2, preferred=3).identity == first
    others = [survey("root", **keys).identity for keys in ({"seed": 1}, {"folds": 2}, {"folds": 3})]
    save("root/a_mask.png", LABEL.T), save("else/where/a.png", picture(99))
    assert len({first, *others, survey("root").identity, survey(Path("else")).identity}) == 6


def write_rare(positive, number=20):
    for n in range(number):
        save(f"root/{n}.png", picture(n)), save(f"root/{n}_mask.png", LABEL * np.uint8(n in positive))


def positives(found, positive):
    return {split: sum(int(c.image.stem) in positive for c in cases) for split, cases in found.layout.splits.items()}


def test_each_split_and_fold_gets_its_share_of_a_rare_class():
    write_rare(rare := (3, 7, 12, 18))
    for seed in range(5):
        found = survey("root", validation=0.15, seed=seed)
        assert positives(found, rare) == {"train": 2, "validation": 1, "test": 1}
        assert [len(found.layout.splits[split]) for split in ("train", "validation", "test")] == [14, 2, 4]
    folds = survey("root", folds=4).layout.folds
    assert sorted(fold for case, fold in folds.items() if int(case.image.stem) in rare) == [0, 1, 2, 3]
    before = survey("root", stored_by(found, 3), validation=0.15)
    assert {case.image.stem for case in before.layout.splits["test"]} == {"0", "9", "13", "16"}  # as it was drawn then
    sibling = survey("root", StoredPreprocessing(inherited_rules=before.reader.rules), validation=0.15)
    assert (sibling.identity, sibling.facts.dataset_rules) == (before.identity, before.facts.dataset_rules)
    write_rare(rare[:2])
    found = survey("root", validation=0.15)
    assert positives(found, rare[:2]) == {"train": 1, "validation": 0, "test": 1}
    assert "Warning: no validation image shows the class foreground (in 2 images in all)" in found.notes[-1]


def test_each_split_gets_its_share_of_each_column():
    write(map(str, range(20)), masks=False)
    rows = [f"{n}.png,{int(n < 3)},{int(n > 16)},{int(n % 7 != 1)}" for n in range(20)]
    Path("root/labels.csv").write_text("\n".join(["image,a,b,c", *rows]))
    for seed in range(3):
        found = survey("root", kind="cases", validation=0.2, seed=seed)
        for cases in found.layout.splits.values():
            assert len({pair for case in cases for pair in found.cells(case).items()}) == 6


def test_what_the_initial_weights_were_trained_on_is_never_held_out():
    write([f"patient{n // 2}_{n}" for n in range(16)])
    source = survey("root", validation=0.2)
    known = StoredPreprocessing(keep_in_training=source.record.trained_on)
    assert survey("root", known, validation=0.2).memory == source.memory
    write([f"patient{n // 2 % 12}_{n}" for n in range(32)])  # with more patients, and more images of some
    for keys in ({"validation": 0.2}, {"validation": 0.2, "seed": 1}, {"folds": 3}):
        found = survey("root", known, **keys)
        assert groups(source)["train"] <= groups(found)["train"]
        assert_apart(found, 12)
        assert len(found.layout.splits) == 3 - ("folds" in keys)
    found.record.write(Path())
    assert survey("root", StoredPreprocessing.of_run(Path(), "masks", 1), folds=3).memory == found.memory
    everything = StoredPreprocessing(keep_in_training=survey("root", test=0).record.trained_on)
    assert "Warning: that leaves no images for test." in survey("root", everything).notes
    Path("root").rename("test"), write(["train/a"]), Path("test").rename("root/test")
    assert "which the initial weights were trained on" in survey("root", known).notes[-1]


def test_a_record_says_what_has_changed():
    write("abcdefgh")
    survey("root").record.write(Path())
    record = DataRecord.read(Path())
    assert record.changes(survey("root").record) == ""
    assert "moved to another split" in record.changes(survey("root", seed=1).record)
    save("root/a_mask.png", LABEL.T), save("root/b.png", picture(99))
    Path("root/c.png").rename("root/z.png"), Path("root/c_mask.png").rename("root/z_mask.png")
    images = "1 image was added (z.png); 1 image was removed (c.png); 1 image was changed (b.png)"
    assert record.changes(survey("root").record) == f"{images}; 1 label was changed (a.png)"
    content = json.loads(Path("data.json").read_text())
    Path("data.json").write_text(
        json.dumps({key: content[key] for key in ("facts", "notes", "splits")} | {"format_version": 2})
    )
    assert DataRecord.read(Path()).changes(survey("root").record) == images


def test_arrays_have_stable_names_and_no_folds():
    spec = {"kind": "rotnist", "root": str(write_digits("digits")), "validation": 0.1}
    whole, few = (open_data(DataSpec(**spec, train_images=number), 1) for number in (None, 1))
    assert set(few.cases["train"]) < set(whole.cases["train"])
    assert [int(case.id.removeprefix("train/")) % 10 for case in few.cases["train"]] == few.splits[
        "train"
    ].labels.tolist()
    assert whole.identity == few.identity != open_data(DataSpec(**spec, rotation=9), 1).identity
    with pytest.raises(InputError, match="data.kind=rotnist has no folds"):
        open_data(DataSpec(**spec, folds=2), 1)
