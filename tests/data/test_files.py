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
from PIL import Image, ImageFilter, ImageOps
from support import save, shared, vessels

from pdegcnn import InputError
from pdegcnn.data.images import list_images, read_image, to_tensor
from pdegcnn.data.masks import read_mask

RGB, LABEL = (array[:40] for array in vessels(size=56))
GREY, MASK = RGB[..., 1], LABEL > 0


def write(name, content):
    Path(name).write_bytes(content)
    return Path(name)


def tiff(name, pixels, **options):
    tifffile.imwrite(name, pixels, **options)
    return Path(name)


def paletted(indices, colours):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette([value for colour in colours for value in colour])
    return image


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


@pytest.mark.parametrize(
    "make",
    [
        lambda: save("a.png", LABEL),
        lambda: save("a.png", LABEL // 255),
        lambda: save("a.png", LABEL // 255 + 1),
        lambda: save("a.png", MASK.astype(np.uint16)),
        lambda: save("a.png", MASK),
        lambda: save("a.tif", MASK, compression="group4"),
        lambda: tiff("a.tif", MASK.astype(np.float32)),
        lambda: tiff("a.tif", MASK.astype(np.int32)),
        lambda: save("a.png", np.dstack([LABEL] * 3)),
        lambda: save("a.png", np.dstack((LABEL // 2, 0 * LABEL, 0 * LABEL))),
        lambda: save("a.png", np.dstack((0 * RGB, LABEL))),
        lambda: save("a.png", np.dstack((LABEL, np.full_like(LABEL, 255)))),
        lambda: save("a.gif", paletted(~MASK, [(252, 254, 252), (4, 2, 4)])),
        lambda: save("a.gif", paletted(MASK, [(0, 0, 0), (255, 255, 255)]), transparency=0),
        lambda: save("a.gif", paletted(MASK, [(0, 0, 0), (255, 255, 255)]), transparency=1),
        lambda: save("a.jpg", LABEL, quality=75),
        lambda: save("a.JPG", np.dstack([LABEL] * 3), quality=60),
        lambda: save("a.png", Image.open(save("b.jpg", LABEL, quality=75))),
    ],
)
def test_masks(make):
    assert np.array_equal(read_mask(make()), MASK)


def test_blank_full_and_soft_edged_masks():
    assert [read_mask(save("a.png", np.full((5, 5), value, np.uint8))).all() for value in (0, 3, 1, 255)] == [
        False,
        False,
        True,
        True,
    ]
    disc = np.hypot(*np.mgrid[-30:30, -30:30]) < 20
    soft = Image.fromarray(disc.astype(np.uint8) * 255).filter(ImageFilter.GaussianBlur(1))
    assert (read_mask(save("b.png", soft)) != disc).mean() < 0.005


def test_drives_second_observer():
    folder = shared("data/DRIVE") / "test"
    first, second = (read_mask(folder / name) for name in ("1st_manual/01_manual1.gif", "2nd_manual/01_manual2.gif"))
    assert 2 * (first & second).sum() / (first.sum() + second.sum()) > 0.75


STRIPES = np.repeat(np.arange(60) // 20, 60).reshape(60, 60)


@pytest.mark.parametrize(
    "make",
    [
        lambda: save("classes.png", STRIPES.astype(np.uint8)),
        lambda: save("classes.png", (STRIPES * 127).astype(np.uint8)),
        lambda: save("classes.jpg", (STRIPES * 127).astype(np.uint8)),
        lambda: save("classes.png", paletted(STRIPES, [(0, 0, 0), (255, 0, 0), (0, 255, 0)])),
        lambda: save("classes.jpg", paletted(STRIPES, [(0, 0, 0), (255, 0, 0), (0, 255, 0)]).convert("RGB")),
        lambda: save("classes.png", np.repeat(np.arange(60, dtype=np.uint8), 60).reshape(60, 60)),
        lambda: save("classes.png", RGB),
    ],
)
def test_several_classes_are_refused(make):
    with pytest.raises(InputError, match=r"classes\.... has \d+ different values"):
        read_mask(make())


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
        (lambda: write("bad.png", png_claiming(12000, 10000)), "above the limit of 100,000,000 pixels"),
        (lambda: write("bad.ppm.gz", gzip.compress(b"P6 90000 90000 255 ")), "limit of 100,000,000"),
        (lambda: tiff("bad.tif", GREY.astype(np.float32)), "white level is unknown"),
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
    ):
        Path("in", name).parent.mkdir(exist_ok=True)
        Path("in", name).touch()
    Path("in/s/loop").symlink_to("..")
    assert [path.name for path in list_images(Path("in"))] == ["a.JPG", "b.jpg", "c.ppm.gz", "e.tiff"]
