"""The built-in scores, against MONAI where it has them and against shapes whose values are known."""

import math

import numpy as np
import pytest
import scipy
import torch

from pdegcnn.scores import higher_is_better
from pdegcnn.scores.applying import Segmented, score_masks
from pdegcnn.scores.betti import betti_numbers
from pdegcnn.scores.naming import named_scores
from pdegcnn.scores.registry import SCORES

BUILT_IN = ["dice", "iou", "cldice", "betti", "hd95", "nsd"]
PERFECT = {"dice": 1, "iou": 1, "cldice": 1, "betti0": 0, "betti1": 0, "hd95": 0, "nsd": 1}


def scored(predicted, label, names=BUILT_IN, spacing=None, classes="01", regions=None):
    case = Segmented(predicted.astype(int), label.astype(int), spacing or (1,) * label.ndim, classes, regions or {})
    return score_masks(named_scores(names), case)


def blobs(shape, seed, classes=2):
    random = np.random.default_rng(seed)
    return np.argmax([scipy.ndimage.gaussian_filter(random.normal(size=shape), 2) for _ in range(classes)], 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("shape", "spacing"), [((40, 31), (1, 1)), ((40, 31), (0.7, 1.9)), ((9, 20, 17), (3.0, 0.6, 0.8))]
)
def test_against_monai(shape, spacing):
    metrics = pytest.importorskip("monai.metrics")
    predicted, label = blobs(shape, 0, 3), blobs(shape, 1, 3)
    pair = [torch.nn.functional.one_hot(torch.from_numpy(mask)).movedim(-1, 0)[None] for mask in (predicted, label)]
    expected = {
        "dice": metrics.compute_dice(*pair, include_background=False),
        "iou": metrics.compute_iou(*pair, include_background=False),
        "hd95": metrics.compute_hausdorff_distance(*pair, percentile=95, spacing=spacing),
        "nsd": metrics.compute_surface_dice(*pair, [1, 1], spacing=spacing),
        "nsd(tolerance=2.5)": metrics.compute_surface_dice(*pair, [2.5, 2.5], spacing=spacing),
    }
    found = scored(predicted, label, [*BUILT_IN, {"_target_": "nsd", "tolerance": 2.5}], spacing, "0ab")
    for name, (values,) in expected.items():
        ours = [found[f"{name}/a"], found[f"{name}/b"], found[name]]
        assert ours == pytest.approx([*values.tolist(), values.mean().item()], rel=1e-6), name


def test_betti_numbers_of_known_shapes():
    z, y, x = np.mgrid[-12:13, -12:13, -12:13]
    radius = np.sqrt(x**2 + y**2 + z**2)
    torus, shell = np.hypot(np.hypot(x, y) - 8, z) < 2.5, abs(radius - 8) < 2
    assert betti_numbers(torus) == (1, 1)
    assert betti_numbers(shell) == (1, 0)  # a cavity is no loop
    assert betti_numbers(torus | (radius < 2)) == (2, 1)
    assert betti_numbers(shell[12]) == betti_numbers((abs(x) + abs(y) == 12)[0]) == (1, 1)
    assert betti_numbers(np.eye(4, dtype=bool)) == (1, 0)
    found = scored(torus & (abs(x) > 1), torus)
    assert (found["betti0"], found["betti1"]) == (1, 1)


@pytest.mark.parametrize("axes", [2, 3])
def test_cldice_minds_a_gap_and_not_the_width(axes):
    thin, thick = np.zeros((2, *[9] * (axes - 1), 40), bool)
    thin[(4,) * (axes - 1)] = thick[(slice(3, 6),) * (axes - 1)] = True
    assert scored(thick, thin)["cldice"] > 0.95 > 0.6 > scored(thick, thin)["dice"]
    broken = thin & (np.arange(40) // 10 != 1)
    assert scored(broken, thin)["cldice"] == pytest.approx(2 * 0.75 / 1.75)


@pytest.mark.parametrize("shape", [(6, 8), (6, 8, 24)])
@pytest.mark.parametrize("classes", ["01", "012"])
def test_empty_masks(shape, classes):
    empty, cube = np.zeros((2, *shape), bool)
    cube[(slice(2, 4),) * len(shape)] = True
    worst = PERFECT | {"dice": 0, "iou": 0, "cldice": 0, "nsd": 0, "betti0": 1, "hd95": 2 * math.hypot(*shape)}
    for pair, expected in (
        ((empty, empty), dict.fromkeys(PERFECT, math.nan) | {"false_alarm": 0}),
        ((cube, cube), PERFECT),
        ((empty, cube), worst),
        ((cube, empty), dict.fromkeys(PERFECT, math.nan) | {"false_alarm": 1}),
    ):
        found = scored(*pair, spacing=(2,) * len(shape), classes=classes)
        assert {name: found[name] for name in expected} == pytest.approx(expected, nan_ok=True)
        assert math.isnan(found.get("dice/2", math.nan))


def test_what_is_predicted_in_the_void_changes_nothing():
    label = blobs((30, 30), 0)
    predicted = label.copy()
    label[10:20], predicted[10:20] = -1, blobs((10, 30), 1)
    assert scored(predicted, label) == PERFECT
    assert all(map(math.isnan, scored(predicted, np.full_like(label, -1)).values()))


def test_a_region_is_a_union_and_is_in_no_mean():
    found = scored(np.array([[2, 1, 0]]), np.array([[1, 2, 0]]), ["dice"], classes="0ab", regions={"whole": [1, 2]})
    assert found == {"dice": 0, "dice/a": 0, "dice/b": 0, "dice/whole": 1}


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_score_knows_which_way_is_better(name):
    label = blobs((60, 60), 0)
    spoiled = scored(label ^ (np.random.default_rng(0).random(label.shape) < 0.1), label, [name])
    for column in SCORES[name].columns:
        assert spoiled[column] != PERFECT[column]
        assert higher_is_better(f"test/turned/{column}(a=1)/liver") is (PERFECT[column] > spoiled[column])


def test_the_directions_of_other_columns():
    columns = ["test/error", "dice_mean/a", "auc_fov", "mine/a", "other"]
    assert [higher_is_better(column, {"mine(k=2)": False, "error": False, "auc": True}) for column in columns] == [
        False,
        True,
        True,
        False,
        None,
    ]


@pytest.mark.parametrize(("pixel", "tolerance"), [(4e-6, 8e-6), (0.7, 1.0), (3.0, 3.0)])
def test_surface_dice_tolerates_one_or_two_pixels(pixel, tolerance):
    label, predicted = blobs((40, 40), 0), np.roll(blobs((40, 40), 0), 4, 0)
    nsd = SCORES["nsd"].function
    assert nsd(predicted, label, (pixel, pixel)) == nsd(predicted, label, (pixel, pixel), tolerance) < 1
