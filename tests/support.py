"""Helpers that several test modules share."""

import contextlib
import copy
import csv
import gzip
import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("PDEGCNN_TEST_DATA", ROOT.parent / "shared"))

# A run that takes a fraction of a second.
TINY = [
    "model.width=2",
    "model.final_width=2",
    "model.depth=3",
    "model.orientations=4",
    "model.kernel_size=3",
    "data.patch_size=16",
    "data.patches_per_epoch=8",
    "data.batch_size=4",
    "trainer.max_epochs=2",
    "trainer.accelerator=cpu",
    "trainer.enable_progress_bar=false",
]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not in the folder that PDEGCNN_TEST_DATA names")
    return SHARED / name


def using(backend):
    return mock.patch.dict(os.environ, PDEGCNN_BACKEND=backend)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def differentiate(function, *inputs):
    """The output, and each input's gradient under a fixed random upstream gradient."""
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    out = function(*leaves)
    upstream = torch.randint(-8, 9, out.shape, generator=torch.Generator().manual_seed(1)).to(out) / 8
    return out.detach(), *torch.autograd.grad(out, leaves, upstream)


def assert_all_close(found, expected, tolerance):
    """Relative to each tensor's largest value."""
    for got, wanted in zip(found, expected, strict=True):
        scale = float(wanted.nan_to_num(0, 0, 0).abs().max()) if wanted.numel() else 0
        torch.testing.assert_close(
            got, wanted, rtol=0, atol=tolerance * max(scale, 1e-3), equal_nan=True, check_dtype=False
        )


def assert_matches_reference(function, *inputs, tolerance=1e-11):
    with using("reference"):
        expected = differentiate(function, *inputs)
    assert_all_close(differentiate(function, *inputs), expected, tolerance)
    with torch.no_grad():  # which records no winners, and tiles large images
        assert_all_close([function(*inputs)], expected[:1], tolerance)


def train_step(module, u):
    """The output, every gradient, the updated statistics, and then the output in eval mode."""
    module = copy.deepcopy(module).train()
    out, grad_u, *grads = differentiate(
        lambda u, *values: torch.func.functional_call(
            module, dict(zip(dict(module.named_parameters()), values, strict=True)), u
        ),
        u,
        *module.parameters(),
    )
    with torch.no_grad():
        return [out, grad_u, *grads, *(buffer.double() for buffer in module.buffers()), module.eval()(u)]


def assert_step_matches_reference(module, u, tolerance=1e-9):
    with using("reference"):
        expected = train_step(module, u)
    assert_all_close(train_step(module, u), expected, tolerance)


def randomize(module):
    """Make convection non-zero, and the batch statistics non-trivial."""
    with torch.no_grad():
        for name, tensor in module.state_dict().items():
            if name.endswith(("velocity", "running_mean")):
                tensor.normal_(0, 0.7)
    return module


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def cli(*arguments):
    """Run a command in this process. An exception that would be a traceback fails the test."""
    from pdegcnn.cli import main

    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["pdegcnn", *map(str, arguments)]),
        mock.patch.dict(os.environ, COLUMNS="200"),
        mock.patch("warnings.showwarning"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return Outcome(stop.value.code or 0, out.getvalue(), err.getvalue())


def succeed(*arguments):
    outcome = cli(*arguments)
    assert outcome.status == 0, outcome.err
    return outcome


def start(*arguments, env=None, **options):
    """Run Python in a process of its own."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {name: str(value) for name, value in (env or {}).items()},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


class Command:
    """`pdegcnn ...` in a process that need not import Lightning anew, with what tests use of a Popen."""

    def __init__(self, *arguments, env=None):
        from pdegcnn.common.forkserver import Forked

        self.files = [Path(tempfile.mkdtemp(dir=Path.cwd().parent), name) for name in ("out", "err")]
        process = Forked("pdegcnn", arguments, {name: str(value) for name, value in (env or {}).items()}, *self.files)
        self.pid, self.poll, self.wait, self.terminate = process.pid, process.poll, process.wait, process.terminate

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout):
        self.returncode = self.wait(timeout)
        return [file.read_text() for file in self.files]


def launch(*arguments, env=None):
    """Start a command in a process of its own."""
    from pdegcnn.common.forkserver import warm_up

    return Command(*arguments, env=env) if warm_up() else start("-m", "pdegcnn", *arguments, env=env)


def finish(process, timeout=400):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return Outcome(process.returncode, out, err)


def python(*arguments, **options):
    return finish(start(*arguments, **options))


def wait_until(condition, timeout=180):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "what the test waits for never happened"
        time.sleep(0.02)


def save(path, pixels, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
    if path.suffix == ".gz":
        image.save(buffer := io.BytesIO(), "PPM")
        path.write_bytes(gzip.compress(buffer.getvalue()))
    else:
        image.save(path, **options)
    return path


def vessels(seed=0, size=32):
    """A synthetic image, and its label as 0 and 255."""
    from pdegcnn.data.synthetic import draw_vessels

    image, label, *_ = draw_vessels(np.random.default_rng(seed), size)
    return image, label.astype(np.uint8) * 255


def write_masks_folder(root, count=6, size=32):
    for index in range(count):
        image, label = vessels(index, size)
        save(Path(root, "images", f"{index}.png"), image)
        save(Path(root, "masks", f"{index}.png"), label)
    return Path(root).resolve()


def write_patients(root, patients=5, slices=3):
    """A folder of slices for each patient."""
    for index in range(patients * slices):
        for folder, pixels in zip(("images", "masks"), vessels(index), strict=True):
            save(Path(root, folder, f"patient{index // slices}", f"slice{index % slices}.png"), pixels)
    return Path(root).resolve()


def tubes(seed=0, shape=(9, 12, 10)):
    """A synthetic volume [D, H, W], and its label as 0 and 1."""
    from pdegcnn.data.synthetic import draw_tubes

    image, label, *_ = draw_tubes(np.random.default_rng(seed), shape)
    return image[..., 0], label.astype(np.uint8)


def save_nifti(path, voxels, affine=None):
    import nibabel

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(voxels, np.eye(4) if affine is None else affine).to_filename(path)
    return path


def write_volumes_folder(root, count=3, shape=(9, 12, 10)):
    for index in range(count):
        for folder, volume in zip(("images", "labels"), tubes(index, shape), strict=True):
            save_nifti(Path(root, folder, f"{index}.nii.gz"), volume.T)
    return Path(root).resolve()


def write_class_folders(root, counts=(6, 6, 6)):
    """Class k is grey level 100·k, give or take."""
    for value, (name, count) in enumerate(zip(("dark", "grey", "light"), counts, strict=False)):
        for index in range(count):
            save(Path(root, name, f"{index}.png"), np.full((20, 30), 100 * value + index, np.uint8))
    return Path(root).resolve()


def idx_bytes(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.astype(np.uint8).tobytes()


def write_digits(root, train=40, test=11, compress=False):
    """IDX files in MNIST's layout. Class k is a bar at row 4 + 2k, on noise."""
    root, random = Path(root), np.random.default_rng(0)
    root.mkdir(parents=True, exist_ok=True)
    for prefix, count in (("train", train), ("t10k", test)):
        labels, images = np.arange(count) % 10, random.integers(0, 40, (count, 28, 28))
        for image, label in zip(images, labels, strict=True):
            image[4 + 2 * label : 6 + 2 * label, 4:24] = 255
        for name, array in ((f"{prefix}-images-idx3-ubyte", images), (f"{prefix}-labels-idx1-ubyte", labels)):
            content = idx_bytes(array)
            (root / (name + ".gz" * compress)).write_bytes(gzip.compress(content) if compress else content)
    return root.resolve()


def paletted(indices, colours):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette([value for colour in colours for value in colour])
    return image


def survey(root, known=None, preferred=None, kind="masks", **keys):
    from pdegcnn.datasets.spec import DataSpec
    from pdegcnn.datasets.survey.pipeline import survey_dataset

    return survey_dataset(DataSpec(kind=kind, root=str(root), **keys), known, preferred).check()


def result(folder="run"):
    return json.loads(Path(folder, "result.json").read_text())


def weights(folder):
    return Path(folder, "weights.safetensors").read_bytes()


def epochs(folder):
    return [
        {k: v for k, v in row.items() if k != "seconds"}
        for row in csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())
    ]


def write_record(source, score, *overrides, split="test"):
    from pdegcnn.config.loading import load_config, parse_overrides

    config = load_config(source, parse_overrides(overrides))
    metric = "dice" if config.task_name == "segmentation" else "error"
    record = {
        "format_version": 1,
        "name": config.name,
        "task": config.task_name,
        "seed": config.seed,
        "parameters": 1000 * config.model.depth,
        "parameters_by_type": {"lifting": 400, "linear": 1000 * config.model.depth - 400},
        "epochs": config.epochs,
        "seconds": 12.0,
        "inference_seconds": 3.5,
        "hardware": {"cpu": "Some CPU", "vectors": "AVX2", "threads": 2, "gpu": None},
        "config": config.as_dict(),
        "history": [{"epoch": epoch, "loss": 1 / epoch, f"validation/{metric}": score} for epoch in (1, 2)],
        "validation": None,
        "test": None,
    }
    path = Path("runs", config.fingerprint(), "result.json")
    path.parent.mkdir(parents=True)
    path.write_text(json.dumps(record | {split: {metric: score}}))
    return path
