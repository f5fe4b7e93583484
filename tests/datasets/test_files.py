"""Files as people have them give the same pixels as clean ones, or a message that names the cause."""

import gzip
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from support import paletted, save, vessels

from pdegcnn import InputError
from pdegcnn.data.images import to_tensor
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.listing import list_files
from pdegcnn.datasets.preprocessing.intensity import WHOLE
from pdegcnn.datasets.preprocessing.reader import Reader

RGB, LABEL = (array[:40] for array in vessels(size=56))
GREY = RGB[..., 1]


def read_image(path, channels):
    return Reader(channels, WHOLE).pixels(decode(path), path)[0]


def write(name, content):
    Path(name).write_bytes(content)
    return Path(name)


def tiff(name, pixels, **options):
    tifffile.imwrite(name, pixels, **options)
    return Path(name)


def pages(name, *planes):
    with tifffile.TiffWriter(name) as file:
        for plane in planes:
            file.write(plane)
    return Path(name)


def deep(pixels):
    return pixels.astype(np.uint16) * 257


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: save("a.tif", RGB, compression="tiff_lzw"), RGB),
        (lambda: save("a.PNG", np.dstack((RGB, GREY))), RGB),
        (lambda: save("a [1] é.ppm", RGB), RGB),
        (lambda: save("a.ppm.gz", RGB), RGB),
        (lambda: write("a.ppm.gz", save("b.ppm", RGB).read_bytes()), RGB),
        (lambda: write("a.jpg", save("b.png", RGB).read_bytes()), RGB),
        (lambda: tiff("a.tif", deep(RGB), compression="lzw"), RGB),
        (lambda: tiff("a.tif", deep(RGB).transpose(2, 0, 1), photometric="rgb", planarconfig="separate"), RGB),
        (lambda: write("a.png", imagecodecs.png_encode(deep(RGB))), RGB),
        (lambda: pages("a.tif", *RGB.transpose(2, 0, 1)), RGB),
        (lambda: pages("a.tif", RGB, RGB[::4, ::4]), RGB),
        (lambda: save("a.tif", GREY, save_all=True, append_images=[Image.fromarray(GREY)] * 2), GREY),
        (lambda: save("a.tif", paletted(255 - GREY, [(v, v, v) for v in range(255, -1, -1)])), GREY),
        (lambda: tiff("a.tif", ~GREY, photometric="miniswhite"), GREY),
        (lambda: tiff("a.tif", ~deep(GREY), photometric="miniswhite"), GREY),
        (lambda: save("a.gif", GREY), GREY),
        (lambda: save("a.png", np.dstack((GREY, GREY))), GREY),
        (lambda: save("a.png", paletted(255 - GREY, [(v, v, v) for v in range(255, -1, -1)])), GREY),
        (lambda: save("a.png", deep(GREY)), GREY),
        (lambda: save("a.pgm", deep(GREY)), GREY),
        (lambda: tiff("a.tif", deep(GREY), byteorder=">"), GREY),
        (lambda: tiff("a.tif", (GREY / 255).astype(np.float32)), GREY),
    ],
)
def test_images(make, expected):
    expected = np.broadcast_to(np.atleast_3d(expected), RGB.shape)
    torch.testing.assert_close(to_tensor(read_image(make(), 3)), to_tensor(expected), rtol=0, atol=1e-6)


def test_all_sixteen_bits_and_any_number_of_channels_survive():
    pixels = np.random.default_rng(0).integers(0, 4096, (9, 11, 6), dtype=np.uint16)
    assert (read_image(write("a.png", imagecodecs.png_encode(pixels[..., :3].copy())), 3) == pixels[..., :3]).all()
    assert (read_image(tiff("b.tif", pixels, planarconfig="contig", photometric="minisblack"), 6) == pixels).all()
    assert (read_image(tiff("c.tif", pixels.transpose(2, 0, 1)), 6) == pixels).all()
    header, colour = b"11 9\n# a remark\n65535\n", pixels[..., :3]
    assert (read_image(write("d.ppm", b"P6 " + header + colour.astype(">u2").tobytes()), 3) == colour).all()
    assert (read_image(write("e.ppm", b"P3 " + header + " ".join(map(str, colour.flat)).encode()), 3) == colour).all()
    with pytest.raises(InputError, match="c.tif has 6 channels, but the network takes 3"):
        read_image(Path("c.tif"), 3)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    path = save("a" + suffix, RGB, exif=exif)
    with Image.open(save("b" + suffix.replace("tif", "png"), RGB, exif=exif)) as image:
        assert np.array_equal(read_image(path, 3), ImageOps.exif_transpose(image))
    assert np.array_equal(decode(save("c.tif", paletted(GREY, [(9, 0, 0)] * 256), exif=exif)).indices, GREY)


def png_claiming(width, height):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
        + chunk(b"IDAT", b"")
    )


def halved(path):
    return write(path, path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[
            (lambda s=s: halved(save("bad" + s, RGB)), "cut short")
            for s in (".png", ".jpg", ".gif", ".tif", ".ppm", ".ppm.gz")
        ],
        (lambda: halved(save("bad.tif", RGB, compression="tiff_lzw")), "cut short"),
        (lambda: write("bad.png", b""), "is empty"),
        (lambda: write("bad.tif", b"\n<!DOCTYPE html><title>Sign in</title>"), "is a web page"),
        (lambda: write("bad.png", b"hello"), "not an image in a known format"),
        (lambda: write("bad.png", png_claiming(12000, 12000)), "above the limit of 134,217,728 pixels"),
        (lambda: write("bad.ppm.gz", gzip.compress(b"P6 90000 90000 255 ")), "limit of 134,217,728"),
        (lambda: tiff("bad.tif", GREY.astype(np.complex64)), "not intensities"),
        (lambda: pages("bad.tif", GREY, GREY[1:]), "cannot be channels"),
        (lambda: write("bad.ppm", b"P6 9 9 65535 abc"), "cut short"),
        (lambda: save("bad.gif", GREY, save_all=True, append_images=[Image.fromarray(LABEL)]), "is an animation"),
        (lambda: Path("bad.png"), "No such file"),
    ],
)
def test_bad_images_are_named(make, message):
    with pytest.raises(InputError, match=f"^bad.*{message}"):
        read_image(make(), 3)


def test_listing_ignores_clutter_and_survives_a_loop_of_links():
    for name in (
        "a.JPG",
        "b.jpg",
        "c.ppm.gz",
        "._a.JPG",
        ".DS_Store",
        "Thumbs.db",
        "notes.txt",
        "__MACOSX/d.png",
        "s/e.tiff",
        "run/config.yaml",
        "run/metrics.csv",
        "run/wandb/overlay.png",
    ):
        Path("in", name).parent.mkdir(exist_ok=True)
        Path("in", name).touch()
    Path("in/s/loop").symlink_to("..")
    assert [path.name for path in list_files(Path("in"))] == ["a.JPG", "b.jpg", "c.ppm.gz", "e.tiff"]
