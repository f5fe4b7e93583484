import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import save, write_class_folders

from pdegcnn import InputError
from pdegcnn.common.plugins import load_files
from pdegcnn.data import ClassFolders, MaskFolder
from pdegcnn.data.augment.pipeline import Pipeline
from pdegcnn.data.augment.transforms import AUGMENTATIONS

GEOMETRIC = ["flip", "quarter_turn", "turn", "scale"]


@pytest.fixture
def root():
    """Red is the label, and green the field of view."""
    y, x = np.mgrid[:48, :56]
    label, fov = ((x + 2 * y) % 23 < 9) * np.uint8(255), (np.hypot(x - 20, y - 30) < 22) * np.uint8(255)
    save("root/images/a.png", np.dstack((label, fov, (4 * x).astype(np.uint8))))
    save("root/masks/a.png", label), save("root/fov/a.png", fov)
    return "root"


def epoch(root, number=0, **keys):
    loader = MaskFolder(root, **{"test": 0, "patch_size": 20, "patches_per_epoch": 12} | keys).train_dataloader()
    loader.sampler.set_epoch(number)
    batches = list(loader)
    return {key: torch.cat([batch[key] for batch in batches]) for key in batches[0]}


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_each_changes_the_image_and_moves_the_masks_with_it_or_not_at_all(root, name):
    plain, changed = epoch(root), epoch(root, augment=name)
    assert {key: (x.shape, x.dtype) for key, x in changed.items()} == {k: (x.shape, x.dtype) for k, x in plain.items()}
    assert 0 <= changed["image"].min() < changed["image"].max() <= 1 + 1e-6
    assert (changed["image"] - plain["image"]).abs().max() > 0.01
    for channel, key in enumerate(("target", "fov")):
        assert torch.equal(changed[key], plain[key]) == (name not in GEOMETRIC)
        if name in GEOMETRIC:
            assert torch.equal(changed["image"][:, channel, None] > 0.5, changed[key])


def test_a_turned_patch_is_filled_from_the_image_around_it(root):
    blue = epoch(root, augment=["turn", "scale"], patch_size=8, patches_per_epoch=60)["image"][:, 2]
    flat = blue.diff(2, dim=1).abs().amax((1, 2)) < 1e-4  # a ramp stays one, unless it was mirrored or padded
    assert flat.float().mean() > 0.6


def test_classes_are_moved_and_never_blended():
    target = torch.tensor([-1, 0, 5], dtype=torch.int16).repeat_interleave(8).expand(1, 1, 24, 24)
    moved = Pipeline(["turn"])({"image": torch.rand(1, 2, 24, 24), "target": target}, [(1,)], 0)["target"]
    assert moved.unique().tolist() == [-1, 0, 5]
    assert not torch.equal(moved, target)


def test_it_depends_on_the_seed_and_the_sample_alone(root):
    def mine(sample):
        return sample | {"image": sample["image"] * random.random() * np.random.rand() * torch.rand(())}

    augment, state = [*AUGMENTATIONS, mine], torch.get_rng_state()
    first = epoch(root, augment=augment)["image"]
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(epoch(root, augment=augment, batch_size=5, workers=1)["image"], first)
    assert not torch.equal(epoch(root, 1, augment=augment)["image"], first)
    assert not torch.equal(epoch(root, augment=augment, run_seed=1)["image"], first)


def test_only_training_images_are_augmented_and_a_class_stays():
    data = ClassFolders(write_class_folders("root"), augment=["turn", lambda s: s | {"image": s["image"] * 0 + 1}])
    train, test = next(iter(data.train_dataloader())), next(iter(data.test_dataloader()))
    assert train["image"].min() == 1 > test["image"].max()
    assert train["target"].shape == (8,)


@pytest.mark.parametrize(
    ("augment", "message"),
    [
        ("flips", "Did you mean 'flip'"),
        ({"_target_": "turn", "degree": 9}, "Did you mean 'degrees'"),
        ({"_target_": "jpeg", "low": 0}, "low must be at least 1"),
        (lambda sample: sample["image"], "must return a dict"),
        (lambda sample: sample | {"image": sample["image"][:, 1:]}, "different sizes"),
    ],
)
def test_mistakes_are_named(root, augment, message):
    with pytest.raises(InputError, match=f"data.augment.*{message}"):
        epoch(root, augment=augment)


def test_a_spawned_worker_finds_code_from_the_working_folder_and_from_a_plugin(root, monkeypatch):
    """As on macOS, and on Linux from Python 3.14."""
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    Path("near.py").write_text("def halve(sample): return sample | {'image': sample['image'] / 2}")
    Path("plugins").mkdir()
    Path("plugins/far.py").write_text("class Invert:\n def __call__(self, s): return s | {'image': 1 - s['image']}")
    load_files(["plugins/far.py"])
    keys = {"test": 0, "patch_size": 20, "patches_per_epoch": 2, "batch_size": 2}
    loader = MaskFolder(root, workers=1, augment=["near.halve", "far.Invert"], **keys).train_dataloader()
    loader.multiprocessing_context = "spawn"
    (batch,) = loader
    assert torch.equal(batch["image"], 1 - epoch(root, **keys)["image"] / 2)

    load_files([])
    monkeypatch.chdir("plugins")  # only a folder that is in use stays on the path
    Pipeline("torch.nn.Identity")
    assert not {str(Path.cwd()), str(Path.cwd().parent)} & set(sys.path)
