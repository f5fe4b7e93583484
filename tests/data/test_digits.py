import functools
import gzip
import hashlib
import http.server
import threading
from pathlib import Path

import pytest
import torch
from support import shared, write_digits

from pdegcnn import InputError
from pdegcnn.data import mnist
from pdegcnn.data.rotnist import RotNIST

IMAGES = "train-images-idx3-ubyte"


def digits(root, seed=0, **settings):
    return RotNIST(root, run_seed=seed, **settings)


def images(data, split="train", epoch=0):
    return data.splits[split].batch(range(10), epoch)["image"]


def test_gzipped_or_not_nested_or_dotted():
    plain, packed = write_digits("plain"), write_digits("packed/MNIST/raw", compress=True)
    (plain / IMAGES).rename(plain / "train-images.idx3-ubyte")
    assert torch.equal(images(digits(plain)), images(digits(packed.parents[1])))
    assert images(digits(plain)).max() == 1


def test_rotation_is_fixed_for_each_image_and_apart_for_the_test():
    root = write_digits("root")
    upright, turned = digits(root), digits(root, rotation=180)
    assert not torch.equal(images(upright), images(turned))
    assert torch.equal(images(turned), images(digits(root, seed=5, rotation=180), epoch=3))
    angles = [turned.splits[split].angles[:10] for split in ("train", "test")]
    assert not torch.equal(*angles)
    assert 90 < turned.splits["train"].angles.abs().max() <= 180
    only_test = digits(root, test_rotation=180)
    assert torch.equal(images(only_test), images(upright))
    assert torch.equal(images(only_test, "test"), images(turned, "test"))


def test_validation_comes_out_of_training():
    assert {name: len(split) for name, split in digits(write_digits("root"), validation=0.25).splits.items()} == {
        "train": 30,
        "validation": 10,
        "test": 11,
    }


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-100], "cut short"),
        (lambda content: gzip.compress(content)[:-100], "cut short"),
        (lambda content: b"<html>403 Forbidden</html>", "web page"),
        (lambda content: b"", "not an IDX file"),
    ],
)
def test_damaged_files_are_named(damage, message):
    path = write_digits("root") / IMAGES
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"{IMAGES} is .*{message}"):
        digits("root")


def test_a_download_is_checksummed_tries_each_mirror_and_happens_once(monkeypatch, tmp_path):
    good, bad = write_digits("served/good", compress=True), write_digits("served/bad", train=20, compress=True)
    sums = {
        name: hashlib.sha256(gzip.decompress((good / f"{name}.gz").read_bytes())).hexdigest() for name in mnist.SHA256
    }
    monkeypatch.setattr(mnist, "SHA256", sums)
    monkeypatch.setenv("PDEGCNN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=bad.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        mirrors = [f"http://127.0.0.1:{server.server_port}/{name}/" for name in ("absent", "bad", "good")]
        monkeypatch.setattr(mnist, "MIRRORS", mirrors[:2])
        with pytest.raises(InputError, match=r"(?s)could not be downloaded.*404.*wrong checksum"):
            digits(None)
        assert not list(Path("cache/mnist").iterdir())
        monkeypatch.setattr(mnist, "MIRRORS", mirrors)
        assert len(digits(None).splits["train"]) == 40
        server.shutdown()
    monkeypatch.setattr(mnist, "MIRRORS", [])
    assert len(digits(None).splits["train"]) == 40


def test_the_checksums_are_those_of_the_real_mnist():
    root = shared("data/mnist")
    assert all(mnist._intact(root / f"{name}.gz", name) for name in mnist.SHA256)
    assert [len(split) for split in digits(root).splits.values()] == [60000, 10000]


def test_a_few_digits_of_each_class():
    assert digits(write_digits("root"), train_images=1).class_counts == [1] * 10
