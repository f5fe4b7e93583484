"""MNIST's four IDX files (LeCun, Cortes and Burges): found, read, or downloaded."""

import gzip
import hashlib
import math
import re
import zlib
from pathlib import Path

import numpy as np

from pdegcnn.common.console import notice
from pdegcnn.common.files import atomic
from pdegcnn.common.resources import cache_folder
from pdegcnn.datasets.files.listing import is_clutter, looks_like_web_page
from pdegcnn.errors import InputError, summarize

MIRRORS = ("https://ossci-datasets.s3.amazonaws.com/mnist/", "https://storage.googleapis.com/cvdf-datasets/mnist/")
# Of the decompressed bytes, since the same file circulates in several archives.
SHA256 = {
    "train-images-idx3-ubyte": "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
    "train-labels-idx1-ubyte": "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
    "t10k-images-idx3-ubyte": "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
    "t10k-labels-idx1-ubyte": "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
}
_MAX_BYTES = 1 << 30


def read_mnist(root: Path | None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return images [N, 28, 28] and labels [N] for "train" and "test". Without a root, they are downloaded once."""
    paths = [_find(root, name) if root else _download(name) for name in SHA256]
    splits = {}
    for split, image_path, label_path in zip(("train", "test"), paths[::2], paths[1::2], strict=True):
        images, labels = read_idx(image_path, 3), read_idx(label_path, 1)
        if len(images) != len(labels) or not len(labels):
            raise InputError(f"{image_path} has {len(images)} images, but {label_path} has {len(labels)} labels.")
        splits[split] = images, labels
    return splits


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    content, start = _decompressed(path), 4 + 4 * dimensions
    if content[:4] != bytes([0, 0, 8, dimensions]) or len(content) < start:
        raise InputError(f"{path} is not an IDX file of bytes in {dimensions} dimensions.")
    shape = np.frombuffer(content[4:start], ">u4").tolist()
    if len(content) - start != math.prod(shape):
        raise InputError(
            f"{path} is cut short or damaged: it holds {len(content) - start:,} of {math.prod(shape):,} bytes."
        )
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape).copy()


def _decompressed(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(256)
        file.seek(0)
        if looks_like_web_page(start):
            raise InputError(f"{path} is a web page saved in place of the data. Download it again.")
        try:
            content = (gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file).read(_MAX_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is cut short or damaged: {error}. Download it again.") from None
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} is above the limit of {_MAX_BYTES >> 20} MiB.")
    return content


def _find(root: Path, name: str) -> Path:
    pattern = name.replace("-idx", "[-.]idx") + r"(\.gz)?"
    for depth in range(4):
        paths = [path for path in root.glob("*/" * depth + "*ubyte*") if re.fullmatch(pattern, path.name, re.I)]
        paths = [path for path in paths if path.is_file() and not any(map(is_clutter, path.relative_to(root).parts))]
        if len({path.parent for path in paths}) > 1:
            raise InputError(f"data.root holds {name} more than once: {', '.join(map(str, sorted(paths)))}.")
        if paths:
            return min(paths)
    raise InputError(f"There is no {name} or {name}.gz in {root}. Leave data.root out to have MNIST downloaded.")


def _intact(path: Path, name: str) -> bool:
    try:
        return hashlib.sha256(_decompressed(path)).hexdigest() == SHA256[name]
    except (InputError, FileNotFoundError):
        return False


def _download(name: str) -> Path:
    path = cache_folder() / "mnist" / f"{name}.gz"
    if _intact(path, name):
        return path
    import pooch

    failures = []
    for mirror in MIRRORS:
        url = f"{mirror}{name}.gz"
        notice(f"Downloading {url}")
        try:
            with atomic(path) as temporary:
                pooch.HTTPDownloader(timeout=30)(url, str(temporary), None)
                if not _intact(temporary, name):
                    raise InputError("what it sent has the wrong checksum")
            return path
        except (OSError, InputError) as error:
            failures.append(f"{url}: {summarize(error)[:160]}")
    raise InputError(
        "\n  ".join(["MNIST could not be downloaded. Give a folder that has it with data.root=FOLDER.", *failures])
    )
