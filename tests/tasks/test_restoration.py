import json
import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from support import TINY, cli, result, save, save_nifti, succeed, tubes, vessels

import pdegcnn
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.models.weights import load_trained, save_weights
from pdegcnn.tasks import Restoration
from pdegcnn.tasks.opening import open_task_data


def grey(seed, size=32):
    return vessels(seed, size)[0][..., 1]


def write_clean(root="clean", count=6):
    for index in range(count):
        save(f"{root}/{index}.png", grey(index))
    return str(Path(root).resolve())


def opened(root, seed=0, **keys):
    return open_task_data(Restoration, DataSpec(root=root, validation=0.2, patch_size=16, **keys), None, seed)


def identity(*keys, config="restore/dncnn"):
    """A run whose network returns its input, so that every score and file can be worked out by hand."""
    succeed("train", config, *TINY, "model.stem_width=2", *keys, "out=run")
    network, facts = load_trained("run")
    for parameter in network.parameters():
        parameter.data.zero_()
    save_weights(Path("run/weights.safetensors"), network, facts)


def scores(*arguments):
    return json.loads(succeed("evaluate", "run", "--json", *arguments).out)["scores"]


def test_noise_follows_the_published_protocol():
    root = write_clean()
    data, other_run = opened(root, noise=100), opened(root, seed=1, noise=100)
    batch = data.splits["test"].batch([0], 0)
    noise = batch["image"] - batch["target"]
    assert float(noise.std()) == pytest.approx(100 / 255, rel=0.1)
    assert batch["image"].min() < 0 < 1 < batch["image"].max()  # not clipped
    assert ((batch["image"] * 255) % 1).count_nonzero() > 1000  # not rounded
    assert torch.equal(other_run.splits["test"].batch([0], 5)["image"], batch["image"])
    assert data.identity == other_run.identity != opened(root, noise=25).identity

    loader = opened(root, noise=100, batch_size=64, patches_per_epoch=64).train_dataloader()
    first, second = *loader, *loader
    noises = [each["image"] - each["target"] for each in (first, second)]
    assert float(noises[0].std()) == pytest.approx(100 / 255, rel=0.03)
    assert abs(float(torch.corrcoef(torch.stack([noise.flatten() for noise in noises]))[0, 1])) < 0.05


def test_noise_is_added_after_the_augmentation_and_a_range_varies_it():
    root = write_clean()
    data = open_task_data(Restoration, DataSpec(root=root, noise=[5, 55], augment=["turn"], batch_size=64), None)
    batch = next(iter(data.train_dataloader()))
    sigmas = (batch["image"] - batch["target"]).flatten(1).std(1) * 255
    assert 4 < sigmas.min() < 10
    assert 50 < sigmas.max() < 60


def test_scores_are_means_over_images_of_the_clipped_output():
    identity(f"data.root={write_clean()}", "data.noise=60", "data.test=0.5")
    test = opened(str(Path("clean").resolve()), noise=60, test=0.5).splits["test"]
    batches = [test.batch([index], 0) for index in range(len(test))]
    errors = [batch["image"].clamp(0, 1) - batch["target"] for batch in batches]
    found = scores()
    assert found["psnr"] == pytest.approx(np.mean([-10 * math.log10(e.square().mean()) for e in errors]), abs=1e-4)
    assert found["mae"] == pytest.approx(np.mean([e.abs().mean() for e in errors]), abs=1e-6)
    assert scores("data.noise=15")["psnr"] == pytest.approx(20 * math.log10(255 / 15), abs=0.4)
    assert scores(f"data.root={write_clean('other', 2)}")["psnr"] == pytest.approx(found["psnr"], abs=0.6)


def test_ssim_is_wangs():
    from torchmetrics.functional.image import structural_similarity_index_measure

    target = torch.rand(2, 40, 40)
    predicted = (target + 0.2 * torch.randn_like(target)).clamp(0, 1)
    _, full = structural_similarity_index_measure(predicted[None], target[None], data_range=1.0, return_full_image=True)
    found = Restoration(torch.nn.Identity()).score_case(predicted, target)["ssim"]
    assert found == pytest.approx(float(full[..., 5:-5, 5:-5].mean()), abs=1e-4)


def test_an_image_comes_back_in_its_own_format_depth_and_channels():
    identity(f"data.root={write_clean()}", "data.noise=25")
    colour, deep = vessels(7, 21)[0], grey(8, 19).astype(np.uint16) * 257
    inputs = {"a.png": grey(9), "b.png": deep, "c.png": colour, "d.tif": deep // 16, "e.tif": np.float32(grey(9) / 255)}
    for name, pixels in inputs.items():
        save(f"new/{name}", pixels)
    succeed("predict", "run", "new", "--out", "out")
    for name, pixels in inputs.items():
        written = tifffile.imread(f"out/{name}") if name.endswith("tif") else np.array(Image.open(f"out/{name}"))
        assert written.dtype == pixels.dtype
        np.testing.assert_allclose(written, pixels, atol=1e-6)


def test_an_array_may_overshoot_and_only_the_output_is_clipped():
    identity(f"data.root={write_clean()}", "data.noise=25")
    network, facts = load_trained("run")
    network.head[-1].bias.data.fill_(5)
    save_weights(Path("run/weights.safetensors"), network, facts)
    noisy = np.random.default_rng(0).normal(0.5, 0.4, (20, 23))
    shift = float(network(torch.zeros(1, 1, 8, 8)).mean())
    assert shift > 0.1
    np.testing.assert_allclose(pdegcnn.predict("run", noisy), (noisy + shift).clip(0, 1), atol=1e-6)
    np.testing.assert_allclose(pdegcnn.predict("run", 255 * noisy), 255 * (noisy + shift).clip(0, 1), atol=1e-3)


def test_signed_targets_keep_their_units():
    for index in range(8):
        save(f"pairs/images/{index}.png", grey(index))
        save(f"pairs/targets/{index}.tif", np.float32(grey(index)) / 10 - 4)
    keys = ["data.root=pairs", "data.images=images", "data.labels=targets", "optim.lr=0.1", "model.skips=false"]
    succeed("train", "restore/dncnn", *TINY, *keys, "steps=150", "out=run")
    succeed("predict", "run", "pairs/images/0.png", "--out", "out")
    error = np.abs(tifffile.imread("out/0.tif") - tifffile.imread("pairs/targets/0.tif")).mean()
    assert error < 0.3 * tifffile.imread("pairs/targets/0.tif").std()
    assert result()["test"]["mae"] == pytest.approx(error, rel=0.7)


def test_float_pairs_have_the_targets_peak_and_not_the_noises():
    for index in range(6):
        clean = np.float32(grey(index) / 255)
        save(f"pairs/clean/{index}.tif", clean)
        save(f"pairs/noisy/{index}.tif", clean + np.float32(np.where(clean > 0.5, 0.7, -0.7)))
    identity("data.root=pairs", "data.images=noisy", "data.labels=clean")
    cleans = [np.float32(grey(index) / 255) for index in range(6)]
    expected = np.mean([-10 * np.log10((np.minimum(clean, 1 - clean) ** 2).mean()) for clean in cleans])
    assert scores("--split", "all")["psnr"] == pytest.approx(expected, abs=1e-3)


def test_volumes_stay_on_their_own_grid():
    import nibabel

    affine = np.diag([1, 1, 3, 1])
    for index in range(5):
        save_nifti(f"scans/{index}.nii.gz", tubes(index)[0].astype(np.int16) * 4 - 300, affine)
    keys = ["data.root=scans", "data.noise=25", "data.patch_size=8", "model.orientations=6", "model.pooling=[]"]
    identity(*keys, config="restore/volume_pde")
    assert scores()["psnr"] == pytest.approx(20 * math.log10(255 / 25), abs=0.6)
    succeed("predict", "run", "scans/0.nii.gz", "--out", "out")
    given, written = (nibabel.load(f"{folder}/0.nii.gz") for folder in ("scans", "out"))
    assert written.get_data_dtype() == np.int16
    assert np.array_equal(written.affine, affine)
    assert np.array_equal(written.get_fdata(), given.get_fdata())
    assert np.array_equal(pdegcnn.predict("run", "scans/0.nii.gz"), given.get_fdata())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([], "data.noise=25"),
        (["data.noise=[9,3]"], "data.noise must be"),
        (["data.noise=5", "data.turned=true"], "blur"),
    ],
)
def test_refusals(keys, message):
    outcome = cli("train", "restore/pde", *TINY, f"data.root={write_clean()}", *keys)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_the_keys_that_choose_patches_by_their_foreground_get_a_warning():
    keys = f"data.root={write_clean()}", "data.noise=25", "data.patch_overlap=4", "data.patch_anywhere=0.5"
    err = succeed("train", "restore/dncnn", *TINY, *keys, "out=run").err
    assert "data.patch_overlap has no effect" in err
    assert "data.patch_anywhere has no effect" in err


def test_an_image_of_any_size_is_restored_in_its_place():
    identity(f"data.root={write_clean()}", "data.noise=25", "model.pooling=[]", config="restore/pde")
    for shape in (1, 1), (2, 9), (7, 3), (4, 5):
        image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
        assert np.array_equal(pdegcnn.predict("run", image), image)
