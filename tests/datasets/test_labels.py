"""What a dataset's masks mean is decided once, from all of them."""

from pathlib import Path

import numpy as np
import pytest
import scipy
import tifffile
from datasets.earlier import opened
from PIL import Image, ImageFilter
from support import paletted, save, shared, survey, vessels

from pdegcnn import InputError
from pdegcnn.datasets.files.png import save_png
from pdegcnn.datasets.labels.instances import are_instances
from pdegcnn.datasets.labels.mask_statistics import count_values
from pdegcnn.datasets.labels.rendering import to_mask
from pdegcnn.datasets.stored import StoredPreprocessing

IMAGE = vessels(size=56)[0]
# The last has no object, which a mask judged alone would get wrong.
TWO = [*(np.uint8(vessels(seed, 56)[1] > 0) for seed in range(4)), np.zeros((56, 56), np.uint8)]
THREE = [label * np.uint8(1 + (np.arange(56) // 14 % 2)) for label in TWO]
BLACK, RED, BLUE, WHITE = (0, 0, 0), (255, 0, 0), (0, 0, 255), (255, 255, 255)


def painted(label, *values):
    return np.array(values, np.uint8)[label]


def write(masks, suffix=".png", root="set", **options):
    for index, mask in enumerate(masks):
        save(f"{root}/images/{index}.png", IMAGE)
        if suffix == ".tif":
            Path(root, "masks").mkdir(exist_ok=True)
            tifffile.imwrite(f"{root}/masks/{index}.tif", mask)
        else:
            save(f"{root}/masks/{index}{suffix}", mask, **options)
    return root


def read(root, known=None, **keys):
    found = survey(root, known, test=0, **keys)
    return np.stack([found.sample(case)[1] for case in found.layout.cases]), "\n".join(found.notes)


def disc(y, x, radius):
    return np.hypot(*(np.mgrid[:56, :56] - np.array([y, x])[:, None, None])) < radius


def cells(numbers, seed):
    places = np.random.default_rng(seed).permutation(25)
    return sum(n * disc(6 + 11 * (p // 5), 6 + 11 * (p % 5), 4) for n, p in zip(numbers, places, strict=False))


@pytest.mark.parametrize(
    ("make", "suffix", "options"),
    [
        (lambda m: m * 255, ".png", {}),
        (lambda m: m, ".png", {}),
        (lambda m: m + 1, ".png", {}),
        (lambda m: painted(m, 10, 200), ".png", {}),
        (lambda m: m.astype(np.uint16) * 65535, ".png", {}),
        (lambda m: m > 0, ".png", {}),
        (lambda m: m > 0, ".tiff", {"compression": "group4"}),
        (lambda m: m > 0, ".tif", {}),
        (lambda m: m.astype(np.float32), ".tif", {}),
        (lambda m: 2 * m.astype(np.int32) - 1, ".tif", {}),
        (lambda m: painted(m, BLACK, WHITE), ".png", {}),
        (lambda m: painted(m, BLACK, (127, 0, 0)), ".png", {}),
        (lambda m: painted(m, WHITE, BLUE), ".png", {}),
        (lambda m: painted(m, (0, 0, 0, 0), (0, 0, 0, 255)), ".png", {}),
        (lambda m: painted(m, (255, 255, 255, 0), (255, 0, 0, 100)), ".png", {}),
        (lambda m: painted(m, (0, 255), (255, 255)), ".png", {}),
        (lambda m: paletted(1 - m, [(252, 254, 252), (4, 2, 4)]), ".gif", {}),
        (lambda m: paletted(m, [BLACK, BLACK]), ".png", {}),
        (lambda m: paletted(m, [BLACK, WHITE]), ".gif", {"transparency": 0}),
        (lambda m: paletted(m, [BLACK, WHITE]), ".gif", {"transparency": 1}),
        (lambda m: m * 255, ".jpg", {"quality": 75}),
        (lambda m: painted(m, BLACK, WHITE), ".JPG", {"quality": 60}),
        (lambda m: m * 90, ".jpg", {"quality": 90}),
        (lambda m: Image.open(save("lossy.jpg", m * 255, quality=75)), ".png", {}),
    ],
)
def test_two_classes(make, suffix, options):
    labels, notes = read(write(map(make, TWO), suffix, **options))
    assert labels.dtype == bool
    assert np.array_equal(labels, TWO)
    assert "Warning" not in notes


@pytest.mark.parametrize("suffix", [".jpg", ".webp"])
@pytest.mark.parametrize(
    "colours",
    [(BLACK, (128, 0, 0)), (BLACK, (0, 0, 128)), (BLACK, (0, 90, 0)), (WHITE, RED), ((68, 1, 84), (253, 231, 37))],
)
def test_lossy_masks_in_any_colour(colours, suffix):
    labels, notes = read(write([painted(m, *colours) for m in TWO], suffix, quality=92))
    assert 2 * (labels & TWO).sum() / (labels.sum() + np.sum(TWO)) > 0.98
    assert "Lossy compression" in notes


@pytest.mark.parametrize("values", [(BLACK, RED, BLUE), (0, 127, 255)])
def test_lossy_masks_of_several_classes(values):
    truth = np.stack([disc(14, 14 + i, 11) + 2 * disc(40, 38 - i, 11) for i in range(3)])
    labels, _ = read(write([painted(m, *values) for m in truth], ".jpg", quality=85))
    assert labels.max() == 2
    assert (labels != truth).mean() < 0.005


def test_soft_edges():
    truth = disc(28, 28, 18)
    soft = Image.fromarray(np.uint8(truth * 255)).filter(ImageFilter.GaussianBlur(1))
    assert (read(write([soft]))[0] != truth).mean() < 0.005
    assert (read(write([np.float32(soft) / 255], ".tif", "floats"))[0] != truth).mean() < 0.005


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda m: m, ["1", "2"]),
        (lambda m: m + 1, ["2", "3"]),
        (lambda m: painted(m, 0, 128, 255), ["128", "255"]),
        (lambda m: m.astype(np.uint16) * 1000, ["1000", "2000"]),
        (lambda m: painted(m, BLACK, RED, BLUE), ["red", "blue"]),
        (lambda m: painted(m, WHITE, RED, (0, 128, 0)), ["red", "0/128/0"]),
        (lambda m: paletted(m, [BLACK, BLUE, RED]), ["1", "2"]),
        (lambda m: paletted(m * 3, [BLACK] * 3 + [BLUE] * 3 + [RED]), ["3", "6"]),
    ],
)
def test_several_classes_are_read_and_written_back_in_their_own_values(make, names):
    found = survey(write(map(make, THREE)), test=0)
    assert found.classes == ["background", *names]
    assert np.array_equal(read("set")[0], THREE)

    known = StoredPreprocessing.of(found.facts, 3)
    for index, label in enumerate(THREE):
        save_png(to_mask(label, known.labels), Path(f"set/masks/{index}.png"))
    assert np.array_equal(read("set", known)[0], THREE)
    with Image.open("set/masks/0.png") as written, Image.open(save("own.png", make(THREE[0]))) as own:
        assert np.array_equal(written.convert("RGB") if own.mode == "RGB" else written, own)
        assert own.mode != "P" or np.array_equal(written.convert("RGB"), own.convert("RGB"))


def test_the_same_paint_saved_by_different_programs():
    masks = [
        TWO[0] * 255,
        paletted(TWO[1], [(4, 2, 4), (252, 254, 252)]),
        TWO[2] * 254,
        TWO[3] * np.uint16(65535),
        TWO[4] + 3,
    ]
    assert np.array_equal(read(write(masks))[0], TWO)


def test_palettes_in_any_order_and_beside_plain_numbers():
    shuffled = [paletted((m + i) % 3, np.roll([BLACK, RED, BLUE], i, 0).tolist()) for i, m in enumerate(THREE)]
    assert np.array_equal(read(write(shuffled))[0], THREE)
    mixed = [paletted(m, [BLACK, RED, BLUE]) if i % 2 else m for i, m in enumerate(THREE)]
    assert np.array_equal(read(write(mixed))[0], THREE)
    recoloured = write([paletted(m, [BLACK, (255, 40 * i, 0), (0, 40 * i, 255)]) for i, m in enumerate(THREE)])
    assert "data.palette=index" in read(recoloured)[1]
    assert np.array_equal(read(recoloured, palette="index")[0], THREE)


@pytest.mark.parametrize("truth", [TWO, THREE])
@pytest.mark.parametrize("where", [[4], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize(
    ("make", "suffix"),
    [
        (lambda m: m.astype(np.uint8), ".png"),
        (lambda m: m.astype(np.uint16), ".png"),
        (lambda m: np.where(m < 0, -100, m), ".tif"),
        (lambda m: np.where(m < 0, np.nan, m), ".tif"),
        (lambda m: paletted(m, [BLACK, (128, 0, 0), (0, 128, 0), *[BLACK] * 252, (224, 224, 192)]), ".png"),
    ],
)
def test_void(truth, where, make, suffix):
    truth = np.array(truth, np.int16)
    truth[where, :, :28] = -1
    labels, notes = read(write(map(make, truth), suffix))
    assert np.array_equal(labels, truth)
    assert "taken for void" in notes


def test_keys_settle_what_values_mean():
    root = write([painted(m, 0, 1, 255) for m in THREE])
    assert np.array_equal(read(root, void=[])[0], THREE)
    assert np.array_equal(read(root, void="none")[0], THREE)
    assert np.array_equal(read(root, label_values=[0, "1+255"])[0], TWO)
    assert np.array_equal(read(root, label_values=[0, "rest"])[0], TWO)
    assert np.array_equal(read(root, label_values=[0, 255], void=1)[0], np.array([0, -1, 1])[np.array(THREE)])
    assert survey(root, label_values=[0, 255, 1], class_names=["a", "b", "c"]).classes == ["a", "b", "c"]
    root = write([paletted(m, [BLACK, RED, BLUE]) for m in THREE])
    assert np.array_equal(read(root, label_values=["0+2", "#ff0000"])[0], np.equal(THREE, 1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"label_values": [0, 1]}, "does not say what 2 in masks/0.png"),
        ({"label_values": [0]}, "needs 2 to 255 entries"),
        ({"label_values": [0, 1, 2], "void": 2}, "name 2 more than once"),
        ({"label_values": ["rest", 7]}, "no foreground"),
        ({"void": "plaid"}, "data.void holds 'plaid'"),
        ({"class_names": ["a", "b"]}, "needs 3 different names"),
    ],
)
def test_keys_that_do_not_fit(keys, message):
    with pytest.raises(InputError, match=message):
        read(write(THREE), **keys)


@pytest.mark.parametrize(
    "numbers",
    [
        [range(1, 1 + n) for n in (9, 4, 12, 7)],
        [range(1, 1 + n) for n in (2, 4, 1, 3)],
        [range(300 + 5 * i, 305 + 5 * i) for i in range(3)],
    ],
)
def test_every_instance_is_foreground(numbers):
    masks = [np.uint16(cells(each, seed)) for seed, each in enumerate(numbers)]
    labels, notes = read(write(masks))
    assert np.array_equal(labels, np.array(masks) > 0)
    assert "every object is foreground" in notes


def test_instances_in_random_colours():
    masks = [cells(range(1, 7), seed) for seed in range(3)]
    coloured = [painted(m, BLACK, *np.random.default_rng(i).integers(30, 256, (6, 3))) for i, m in enumerate(masks)]
    assert np.array_equal(read(write(coloured))[0], np.array(masks) > 0)


def test_organs_and_a_rare_class_are_not_instances_or_strays():
    masks = [np.uint8(cells([1, 2, 3], seed)) for seed in range(6)]
    masks[2][:3, :3] = 4
    labels, notes = read(write(masks))
    assert np.array_equal(labels, masks)
    assert "may only number objects. data.label_values=[0,rest]" in notes


@pytest.mark.parametrize(
    ("values", "strays"),
    [((0, 255), [(1, 0), (17, 0), (140, 1), (254, 1)]), ((BLACK, RED), [((200, 9, 40), 1), ((9, 9, 0), 0)])],
)
def test_stray_pixels_go_to_the_nearest_class(values, strays):
    masks, truth = [painted(m, *values) for m in TWO], np.array(TWO)
    for place, (value, nearest) in enumerate(strays):
        masks[1][5, 2 * place : 2 * place + 2], truth[1, 5, 2 * place : 2 * place + 2] = value, nearest
    labels, notes = read(write(masks))
    assert np.array_equal(labels, truth)
    assert f"{2 * len(strays)} stray pixels" in notes
    assert "masks/1.png" in notes


def test_dark_structures_on_white_get_a_warning_and_a_key():
    root = write([painted(m, 255, 0) for m in TWO])
    assert "Warning: the foreground 255 covers" in read(root)[1]
    assert "data.label_values=[255,0]" in read(root)[1]
    labels, notes = read(root, label_values=[255, 0])
    assert (np.array_equal(labels, TWO), notes) == (True, "")


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        ([TWO[4]] * 3, "no foreground"),
        ([TWO[4] + 255] * 3, "no foreground"),
        ([TWO[0], TWO[1], TWO[2], TWO[3] * 255], "disagree: there are 0 and 1 in .* but 0 and 255 in masks/3.png"),
        ([TWO[0], TWO[1] * 255, TWO[2] * 255], "disagree"),
        ([TWO[0], TWO[1], TWO[2] + 1], "disagree"),
        ([TWO[0] * 255, painted(TWO[1], BLACK, RED)], "disagree"),
        ([THREE[0], THREE[1] * 127], "disagree"),
        ([TWO[0] * 255, TWO[1] * 255, 255 - TWO[2] * 255], "masks/2.png, as if those were inverted"),
        ([IMAGE, IMAGE], "not masks"),
    ],
)
def test_datasets_that_are_refused(masks, message):
    with pytest.raises(InputError, match=message):
        read(write(masks))


@pytest.mark.parametrize("width", [64, 6])
def test_objects_that_are_numbered_in_reading_order_stay_instances(width):
    rng = np.random.default_rng(0)
    for _ in range(20):
        masks = []
        for _ in range(4):
            seeds = np.zeros((64, 64), bool)
            seeds[2 * rng.permutation(32)[:12], rng.integers(0, width, 12)] = True
            masks.append(count_values("", scipy.ndimage.label(seeds)[0]))
        assert are_instances(masks, set(range(1, 13))) is True


def test_new_masks_are_read_as_those_in_training_were():
    known = StoredPreprocessing.of(survey(write(THREE)).facts, 3)
    only_second = [np.uint8(2 * (m == 2)) for m in THREE]
    assert np.array_equal(read(write(only_second), known)[0], only_second)
    assert np.array_equal(read(write([painted(m, 0, 1, 255) for m in THREE]), known)[0], np.array([0, 1, -1])[THREE])
    with pytest.raises(InputError, match="trained on 0, 1 and 2.*data.label_values"):
        read(write([painted(m, BLACK, RED, BLUE) for m in THREE]), known)

    known = StoredPreprocessing.of(survey(write([painted(m, 255, 0) for m in TWO]), label_values=[255, 0]).facts, 3)
    assert np.array_equal(read("set", known)[0], TWO)
    assert np.array_equal(read(write([m + 1 for m in TWO]), known)[0], TWO)


def test_a_run_of_the_first_release_still_reads_masks_of_mixed_conventions():
    root = write([m * np.uint8(1 + 254 * (i % 2)) for i, m in enumerate(TWO)])
    assert np.array_equal(read(root, opened({"data": "masks"}, 1, 3))[0], TWO)


def test_rite_as_it_is():
    found = survey(shared("data/RITE") / "training")
    assert found.classes == ["background", "red", "green", "blue", "white"]
    assert "stray pixels" in found.notes[-1]
    assert survey(shared("data/RITE") / "test").classes == found.classes  # two of these masks have specks of cyan
