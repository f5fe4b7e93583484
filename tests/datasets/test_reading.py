"""A set's levels, channels and orientation are decided once, from all its images."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import save, survey, vessels

from pdegcnn import InputError, upgrade
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.datasets.preprocessing.unlabelled import load_unlabelled
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing

RGB, LABEL = (array[:32] for array in vessels(size=40))
GREY = np.linspace(0, 1, 32 * 40).reshape(32, 40)


def write(*images, **options):
    Path("set/images").mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images):
        tifffile.imwrite(f"set/images/{index}.tif", image, **options)
        save(f"set/masks/{index}.png", LABEL)


def unit(pixels):
    return pixels / (1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max)


def read(known=None, preferred=None, **keys):
    found = survey("set", known, preferred, test=0, **keys)
    return [unit(found.image(case)).squeeze() for case in found.layout.cases], "\n".join(found.notes)


@pytest.mark.parametrize(
    ("dtype", "black", "white", "noted"),
    [
        ("uint8", 0, 255, False),
        ("uint16", 0, 65535, False),
        ("float32", 0, 1, False),
        ("uint8", 0, 15, True),
        *[("uint16", 0, 2**bits - 1, True) for bits in (8, 10, 12, 14)],
        ("int16", 0, 4095, True),
        ("int16", -1024, 3071, True),
        ("int8", -128, 127, True),
        ("uint32", 0, 1_000_000, True),
        ("float64", 0, 255, True),
        ("float16", -1, 1, True),
        ("float32", 0, 3e-4, True),
        ("float32", 0, 2e6, True),
    ],
)
def test_any_range_is_stretched_and_a_dark_image_stays_dark(dtype, black, white, noted):
    stored = [(black + (white - black) * image).astype(dtype) for image in (GREY, GREY / 5)]
    write(*stored)
    images, notes = read()
    np.testing.assert_allclose(images, (np.float64(stored) - black) / (white - black), atol=1e-6)
    assert ("data.white_level" in notes) == noted
    assert "Warning" not in notes


def test_keys_set_the_levels():
    write(np.uint16(GREY * 1000 + 100), np.uint16(GREY * 50 + 100))
    np.testing.assert_allclose(read(black_level=100, white_level=2100)[0][0], GREY / 2, atol=1e-3)
    assert "clipped in images/0.tif" in read(white_level=500)[1]
    assert "images/1.tif span under a fifteenth" in read()[1]
    np.testing.assert_allclose(read(levels="image")[0], [GREY, GREY], atol=0.02)
    with pytest.raises(InputError, match="must lie above"):
        read(white_level=0)


def test_a_hot_pixel_does_not_set_the_white_level():
    image = np.uint16(GREY * 4095)
    image[3, 3] = 65535
    write(image)
    np.testing.assert_allclose(read()[0][0], (image / 4095).clip(0, 1), atol=1e-6)


@pytest.mark.parametrize("hole", [np.nan, np.inf, -3.4e38, -9999])
def test_no_data_is_filled_in_and_void(hole):
    image = np.float32(GREY)
    image[4:6, 7] = hole
    write(image)
    found = survey("set", test=0)
    pixels, label, _ = found.sample(found.layout.cases[0])
    np.testing.assert_allclose(pixels[..., 0], np.where(image == np.float32(GREY), GREY, 0.5), atol=1e-3)
    assert np.array_equal(label, np.where(image == np.float32(GREY), LABEL > 0, -1))
    assert "2 pixels of images/0.tif" in found.notes[0]


def test_a_lone_file_is_read_as_in_training_unless_it_is_of_another_kind():
    def alone(pixels, facts, **keys):
        tifffile.imwrite("lone.tif", pixels)
        notes = []
        image, *_ = load_unlabelled(Path("lone.tif"), StoredPreprocessing.of(facts, 1).reader, DataSpec(**keys), notes)
        return pytest.approx(unit(image).max(), abs=2e-3), "\n".join(notes)

    write(np.uint16(GREY * 4095))
    facts = survey("set", test=0).facts
    assert alone(np.uint16(GREY * 819), facts) == (0.2, "")
    assert alone(np.uint8(GREY * 51), facts) == (0.2, "")
    assert alone(np.uint16(GREY * 819), facts, white_level=1638) == (0.5, "")
    brightest, note = alone(np.uint16(GREY * 32768), facts)
    assert (brightest, "unlike those in training" in note) == (0.5, True)

    # The first release divided by 65,535, which its own runs have learned. The bundled weights saw no such file.
    assert (
        alone(np.uint16(GREY * 4095), DatasetFacts.from_dict(upgrade.facts_of_unrecorded_run("masks", 1)))[0] == 1 / 16
    )
    assert alone(np.uint16(GREY * 4095), DatasetFacts(data="drive"))[0] == 1


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5])
def test_channels_come_from_the_data(number):
    stack = np.random.default_rng(0).integers(0, 256, (number, 32, 40), dtype=np.uint8)
    write(stack, imagej=True, metadata={"axes": "CYX"})
    assert np.array_equal(read()[0][0], unit(np.moveaxis(stack, 0, 2)).squeeze())
    assert np.array_equal(read(channels=[number - 1])[0][0], unit(stack[-1]))


def test_only_alpha_is_dropped_and_a_key_keeps_it():
    write(rgba := np.dstack((RGB, RGB[::-1, :, 0])), photometric="rgb", extrasamples=["unassalpha"])
    images, notes = read()
    assert np.array_equal(images[0], unit(RGB))
    assert "data.channels=4" in notes
    assert np.array_equal(read(channels=4)[0][0], unit(rgba))
    write(rgba, photometric="rgb", extrasamples=["unspecified"])
    assert np.array_equal(read()[0][0], unit(rgba))
    with pytest.raises(InputError, match=r"0.tif has 4 channels, but the network takes 3.*data.channels=\[0,1,2\]"):
        read(StoredPreprocessing.of(DatasetFacts(), 3))


def test_grey_and_colour_mix_but_other_numbers_of_channels_do_not():
    write(RGB, RGB[..., 0])
    assert np.array_equal(read()[0][1], unit(RGB[..., [0, 0, 0]]))
    np.testing.assert_allclose(read(preferred=1)[0][0], unit(RGB) @ [0.299, 0.587, 0.114], atol=0.51 / 255)
    write(RGB, RGB[..., :2])
    with pytest.raises(InputError, match="2 in images/1.tif; 3 in images/0.tif"):
        read()


@pytest.mark.parametrize(
    ("orientation", "drawn_upright", "keys", "note"),
    [
        (3, True, {}, "Warning: an EXIF tag rotates only the image"),
        (3, True, {"exif": "apply"}, None),
        (3, False, {"exif": "ignore"}, None),
        (6, True, {}, None),
        (6, False, {}, "EXIF orientations are ignored"),
    ],
)
def test_a_mask_stays_on_its_rotated_image(orientation, drawn_upright, keys, note):
    exif = Image.Exif()
    exif[274] = orientation
    save("set/images/0.png", LABEL, exif=exif)
    save("set/masks/0.png", np.rot90(LABEL, {3: 2, 6: -1}[orientation]) if drawn_upright else LABEL)
    found = survey("set", test=0, **keys)
    image, label, _ = found.sample(found.layout.cases[0])
    assert np.array_equal(image[..., 0] > 0, label)
    assert [note in text for text in found.notes] == [True] * bool(note)
    assert StoredPreprocessing.of(found.facts, 1).reader.exif == ("apply" if drawn_upright else "ignore")
