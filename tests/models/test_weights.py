import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import skimage
import torch
from PIL import Image, ImageFilter
from support import ROOT, randomize, shared, vessels

from pdegcnn import InputError, build_model, load_model, predict
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.images import to_tensor
from pdegcnn.inference.evaluate import evaluate
from pdegcnn.inference.runs import load_runs
from pdegcnn.models.weights import bundled_names, save_weights


@pytest.fixture
def saved():
    network = randomize(build_model("drive/cdde6", "model.width=3", "model.options.full_metric=true"))
    save_weights(path := Path("run/weights.safetensors"), network, DatasetFacts(task="segmentation"))
    return network.eval(), path


def rewrite(path, change):
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["pdegcnn"])
    change(header)
    path.write_bytes(safetensors.torch.save(safetensors.torch.load(path.read_bytes()), {"pdegcnn": json.dumps(header)}))


def test_a_file_or_a_run_folder_restores_the_network_in_eval_mode(saved):
    (network, path), images = saved, torch.rand(1, 3, 12, 12)
    state = torch.get_rng_state()
    for source in (path, "run"):
        assert torch.equal(load_model(source)(images), network(images))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut short"),
        (lambda path: path.write_text("<!DOCTYPE html><html>Sign in</html>"), "not a .safetensors file"),
        (lambda path: torch.save({}, path), "not a .safetensors file"),
        (lambda path: safetensors.torch.save_file({"a": torch.ones(1)}, path), "not written by pdegcnn"),
        (lambda path: rewrite(path, lambda h: h.update(format_version=99)), "version 99.* Upgrade pdegcnn"),
        (lambda path: rewrite(path, lambda h: h["model"].update(width=4)), "does not fit"),
        (lambda path: rewrite(path, lambda h: h["model"].update(depth=10**9)), "model.depth must be"),
        (lambda path: rewrite(path, lambda h: h["model"].update(layer="${oc.env:HOME}")), "is damaged"),
        (lambda path: path.unlink(), "has no weights.safetensors"),
    ],
)
def test_bad_weights_are_named(saved, damage, message):
    damage(saved[1])
    with pytest.raises(InputError, match=f"^run.*{message}"):
        load_model("run")


def test_opening_weights_runs_no_code_that_they_name(saved, monkeypatch):
    Path("trap.py").write_text("open('sprung', 'w')")
    Path("run/config.yaml").write_text("plugins: [trap.py]")
    monkeypatch.syspath_prepend(Path.cwd())
    rewrite(saved[1], lambda header: header["model"].update(layer="trap") or header.update(plugins=["trap.py"]))
    with pytest.raises(InputError, match="no layer 'trap'"):
        load_model("run")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("name", [name for name in bundled_names() if name.startswith("drive/")])
def test_the_bundled_weights_find_vessels(name):
    image, label = vessels(size=96)
    # It has far more noise than a photograph, which the paper's recipe is not prepared for.
    smooth = Image.fromarray(image).filter(ImageFilter.GaussianBlur(0 if name == "drive/robust" else 1))
    found, label = load_model(name)(to_tensor(np.array(smooth))[None])[0, 0].detach().numpy() > 0, label > 0
    assert 2 * (found & label).sum() / (found.sum() + label.sum()) > 0.7


@pytest.mark.parametrize("name", [name for name in bundled_names() if name.startswith("restore/")])
@pytest.mark.parametrize(("dtype", "channels"), [(np.uint8, 1), (np.uint16, 1), (np.uint8, 3)])
def test_the_bundled_weights_denoise_any_depth_and_colour(name, dtype, channels):
    photograph, peak = skimage.data.astronaut()[100:201, 150:277], np.iinfo(dtype).max
    clean = 0.2 + 0.6 * (photograph if channels == 3 else photograph[..., 1]) / 255  # so that little noise is clipped
    noisy = (np.random.default_rng(0).normal(clean, 25 / 255).clip(0, 1) * peak).round().astype(dtype)
    restored = predict(name, noisy)
    assert (restored.dtype, restored.shape) == (dtype, noisy.shape)
    before, after = (skimage.metrics.peak_signal_noise_ratio(clean, image / peak) for image in (noisy, restored))
    assert after > before + 8


@pytest.mark.parametrize("name", bundled_names())
def test_the_bundled_weights_score_what_their_record_says(name):
    family, network = name.split("/")
    experiment, data, split, score = {
        "drive": (network if network in ("robust", "tuned") else "drive", "DRIVE", "test", "dice"),
        "rotnist": ("digits", "mnist", "test", "error"),
        "restore": ("denoisers", "Denoising", "validation", "psnr"),
    }[family]
    record = json.loads((ROOT / f"experiments/results/{experiment}/{network}_seed=0/result.json").read_text())
    scores = evaluate(load_runs(name), {"data.root": str(shared(f"data/{data}"))}, split, "auto")["scores"]
    assert scores[score] == pytest.approx(record[split][score], abs=1.5e-4)  # one digit may flip on rounding
