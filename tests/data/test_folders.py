import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import save, shared, vessels, write_class_folders, write_masks_folder

from pdegcnn import InputError
from pdegcnn.data.catalog import open_data
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.survey.survey import Survey


def data(kind, root, channels=3, seed=0, **settings):
    return open_data(DataSpec(kind=kind, root=str(root), **{"patch_size": 16} | settings), channels, seed)


def test_every_mismatched_or_damaged_file_is_listed():
    root = write_masks_folder("root")
    save(root / "masks/1.png", vessels(size=20)[1])
    (root / "images/4.png").write_bytes(b"")
    with pytest.raises(InputError) as error:
        data("masks", root)
    assert "1.png is 20×20, but" in str(error.value)
    assert "4.png is empty" in str(error.value)


def test_splits_are_disjoint_and_depend_on_the_data_seed_alone():
    root = write_masks_folder("root", 10)

    def names(run_seed, data_seed):
        splits = open_data(DataSpec(kind="masks", root=str(root), validation=0.25, seed=data_seed), 3, run_seed).splits
        return {split: {pair.image.name for pair in chosen.samples.keys} for split, chosen in splits.items()}

    first = names(0, 0)
    assert {split: len(chosen) for split, chosen in first.items()} == {"train": 6, "validation": 2, "test": 2}
    assert len(set.union(*first.values())) == 10
    assert names(1, 0) == first != names(0, 1)


def test_patches_have_foreground_match_their_labels_and_change_with_the_epoch():
    for index, size in enumerate((40, 24, 31)):
        label = np.zeros((size, size + 9), np.uint8)
        label[size // 2, 5:15] = 255
        save(f"root/images/{index}.png", label), save(f"root/masks/{index}.png", label)
    patches = data("masks", "root", test=0).splits["train"]
    batch = patches.batch(range(30), 0)
    assert batch["target"].flatten(1).any(1).all()
    assert torch.equal(batch["image"][:, :1] == 1, batch["target"])
    assert torch.equal(patches.batch([7], 0)["image"][0], batch["image"][7])
    assert not torch.equal(patches.batch(range(30), 1)["image"], batch["image"])
    assert "Patches are 40×40" in data("masks", "root", test=0, patch_size=64).notes[0]


def test_a_share_of_the_patches_needs_no_foreground():
    label = np.zeros((200, 200), np.uint8)
    label[:9, :9] = 255
    save("root/images/a.png", label), save("root/masks/a.png", label)
    batch = data("masks", "root", test=0, patch_size=16, patch_anywhere=0.3).splits["train"].batch(range(400), 0)
    assert float(batch["target"].flatten(1).any(1).float().mean()) == pytest.approx(0.7, abs=0.06)


@pytest.mark.parametrize("count", [5, 45])
def test_epochs_of_a_fixed_length_use_every_image_equally(count):
    module = data("classes", write_class_folders("root"), test=0, images_per_epoch=count)
    loader = module.train_dataloader()
    seen = torch.cat([batch["image"][:, 0, 0, 0] for _ in range(90 // count) for batch in loader])
    assert seen.unique(return_counts=True)[1].tolist() == [5] * 18
    assert len(module.scored["train"]) == 18
    uneven = data("classes", write_class_folders("uneven", (2, 10)), test=0, equal_classes=True)
    assert torch.cat([batch["target"] for batch in uneven.train_dataloader()]).bincount().tolist() == [6, 6]
    assert uneven.class_counts[0] == uneven.class_counts[1]  # or loss=balanced would weigh them twice


@pytest.mark.parametrize("cache_mb", [1024, 1])
def test_patches_reach_a_rare_class(cache_mb):
    for index in range(10):
        label = np.zeros((300, 300), np.uint8)
        label[::8] = 1
        label[200:204, 100:104] = 2 * (index == 7)
        save(f"root/images/{index}.png", label), save(f"root/masks/{index}.png", label)
    batch = data("masks", "root", test=0, cache_mb=cache_mb).splits["train"].batch(range(0, 1200, 3), 0)
    assert torch.equal((batch["image"][:, :1] * 255).round().short(), batch["target"])
    rare = batch["target"][:, 0] == 2
    assert float(rare.flatten(1).any(1).float().mean()) == pytest.approx(0.25, abs=0.06)
    assert rare.any(0).any(0).all()  # in any column of the patch, and not only its middle


def test_patches_find_a_speck_of_foreground_and_never_take_void_for_it():
    label = np.zeros((400, 400), np.uint8)
    label[:200], label[390:393, 5:8] = 255, 1
    save("root/images/0.png", label), save("root/masks/0.png", label)
    targets = data("masks", "root", test=0).splits["train"].batch(range(20), 0)["target"]
    assert (targets == 1).flatten(1).any(1).all()


def test_an_overhang_puts_more_patches_at_the_edge():
    rows = np.repeat(np.arange(80, dtype=np.uint8)[:, None], 80, 1)
    save("root/images/0.png", rows), save("root/masks/0.png", rows % 3 == 0)

    def at_each_edge(overhang):
        images = data("masks", "root", test=0, patch_overhang=overhang).splits["train"].batch(range(2000), 0)["image"]
        top = (images[:, 0, 0, 0] * 255).round()
        return [float((top == row).float().mean()) for row in (0, 64)]

    assert at_each_edge(0) == pytest.approx([1 / 65] * 2, abs=0.01)
    assert at_each_edge(0.5) == pytest.approx([9 / 81] * 2, abs=0.02)


def test_a_set_larger_than_memory_is_not_read_for_each_patch(monkeypatch):
    for index in range(12):
        save(f"root/images/{index}.png", np.full((300, 300, 3), index, np.uint8))
        save(f"root/masks/{index}.png", np.eye(300, dtype=bool))
    reads, read = [], Survey.sample
    monkeypatch.setattr(Survey, "sample", lambda self, entry: reads.append(entry) or read(self, entry))
    patches = data("masks", "root", test=0, cache_mb=1).splits["train"]
    seen = patches.batch(range(2560), 0)["image"][:, 0, 0, 0].unique()
    assert len(seen) > 6
    assert len(reads) <= 20
    assert len(patches.samples.cache._held) == 2


def test_a_worker_process_gets_the_files_without_the_trainer():
    opened = data("masks", write_masks_folder("root"))
    opened.trainer = lambda: "which cannot be pickled"
    patches = opened.splits["train"]
    torch.testing.assert_close(pickle.loads(pickle.dumps(patches)).batch([0, 1], 0), patches.batch([0, 1], 0))


@pytest.fixture
def drive():
    for split, numbers in (("training", range(21, 26)), ("test", range(1, 3))):
        for n in numbers:
            image, label = vessels(n)
            save(f"downloads/DRIVE/{split}/images/{n:02}_{split}.tif", image)
            save(f"downloads/DRIVE/{split}/1st_manual/{n:02}_manual1.gif", label)
            save(f"downloads/DRIVE/{split}/mask/{n:02}_{split}_mask.gif", np.full_like(label, 255))
    save("downloads/holiday.png", image)
    return Path("downloads/DRIVE")


def test_drive_from_a_root_one_level_too_high(drive):
    splits = data("drive", drive.parent).splits
    assert (len(splits["train"].samples), len(splits["test"])) == (5, 2)
    assert "fov" in splits["test"].batch([0], 0)


def test_drive_without_test_labels_or_fields_of_view(drive):
    shutil.rmtree(drive / "test/1st_manual")
    with pytest.raises(InputError, match="have no label|has no label"):
        data("masks", drive / "test")  # whose masks must not pass for labels
    shutil.rmtree(drive / "training/mask")
    opened = data("drive", drive)
    assert set(opened.splits) == {"train", "validation"}
    assert "no labels, so the scores are on the validation split" in opened.notes[0]
    assert "fov" not in opened.splits["validation"].batch([0], 0)


@pytest.mark.parametrize("root", [None, "absent", "."])
def test_no_drive_gets_directions(root):
    with pytest.raises(InputError, match="drive.grand-challenge.org"):
        open_data(DataSpec(root=root), 3)


def test_the_real_drive():
    opened = data("drive", shared("data/DRIVE"), validation=0.2)
    assert [len(opened.scored[split]) for split in ("train", "validation", "test")] == [16, 4, 20]
    batch = opened.splits["test"].batch([0], 0)
    assert batch["image"].shape == (1, 3, 584, 565)
    assert 0.05 < batch["target"].float().mean() < 0.15 < 0.6 < batch["fov"].float().mean()
    assert opened.facts.field_of_view == pytest.approx(540, abs=8)


@pytest.mark.parametrize("folders", [["root"], ["root/archive/pets"], ["root/train", "root/test"]])
def test_one_folder_a_class(folders):
    for folder in folders:
        for value, name in enumerate(("cat", "dog é")):
            for index in range(5):
                save(f"{folder}/{name}/{index}.png", np.full((10 + index, 20), 255 * value, np.uint8))
    opened = data("classes", "root", image_size=12)
    assert opened.facts.classes == ["cat", "dog é"]
    batch = opened.splits["test"].batch(range(len(opened.splits["test"])), 0)
    assert batch["target"].tolist() == ([0, 1] if len(folders) == 1 else [0] * 5 + [1] * 5)
    torch.testing.assert_close(batch["image"], batch["target"].float().view(-1, 1, 1, 1).expand(-1, 3, 12, 12))


def test_one_small_image_is_padded_with_void_and_shrinks_no_patch():
    root = write_masks_folder("root", 3)
    save(root / "images/small.png", vessels(9)[0][:6]), save(root / "masks/small.png", np.full((6, 32), 255, np.uint8))
    opened = data("masks", root, test=0)
    assert any("padded: images/small.png" in note for note in opened.notes)
    target = opened.splits["train"].batch(range(40), 0)["target"]
    assert target.shape == (40, 1, 16, 16)
    assert set((target == -1).flatten(1).sum(1).tolist()) == {0, 10 * 16}
