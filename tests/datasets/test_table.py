"""The CSV of cases: written, corrected and read back."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import cli, save, succeed, survey, vessels

from pdegcnn import InputError

PAIRS = [vessels(seed, 24) for seed in range(6)]


def rows(path="set.csv"):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines(keepends=True)))


def table(found):
    layout = found.layout
    return found.identity, found.classes, {(s, found.case_id(c)) for s, cases in layout.splits.items() for c in cases}


@pytest.mark.parametrize("where", ["set.csv", "root/set.csv", "else/where/set.csv"])
def test_read_back_it_is_the_same_dataset(where):
    for n, (image, mask) in enumerate(PAIRS):
        name = f"root/{['=é', '007', '1e3'][n // 2]}_{n}"
        save(f"{name}_t1.png", image[..., 0]), save(f"{name}_t2.png", image[..., 1])
        save(f"root/masks/{name[5:]}_top.png", mask * (np.arange(24) < 12)[:, None])
        save(f"root/masks/{name[5:]}_rest.png", mask * (np.arange(24) >= 12)[:, None])
    before = table(survey("root", validation=0.15, groups="^[^_]+"))
    succeed("data", "root", "data.groups=^[^_]+", "--write", where)
    assert list(rows(where)[0]) == ["case", "group", "split", "image", "label", "image:2", "label:rest", "label:top"]
    assert not any(cell.startswith("=") for row in rows(where) for cell in row.values())
    assert table(survey(where, validation=0.15)) == before


def test_a_mask_for_each_object_is_refused_with_the_way_out_which_works():
    for n, (image, mask) in enumerate(PAIRS):
        save(f"root/case [{n}]/images/{n}.png", image)
        for k in range(3):  # they overlap
            save(f"root/case [{n}]/masks/{n * 7919 + k * 131:x}.png", mask * (abs(np.arange(24) - 4 - 8 * k) < 7))
    assert "label:object" in cli("data", "root").err
    lines = [f"case [{n}]/images/{n}.png,case [{n}]/masks/*.png\n" for n in range(6)]
    Path("root/set.csv").write_text("image,label:vessel\n" + "".join(lines))
    found = survey("root/set.csv", validation=0.15)
    assert not found.layout.unused
    for case in found.layout.cases:
        mask, drawn = found.mask(case), PAIRS[int(case.image.stem)][1] > 0
        assert np.array_equal(mask.codes > 0, drawn)
        assert mask.drawn == {1: drawn.sum()}
    succeed("data", "root/set.csv", "--write", "again.csv")
    assert {case.masks for case in survey("again.csv").layout.cases} == {case.masks for case in found.layout.cases}
    Path("root/set.csv").write_text("image,label:vessel\n" + "".join(lines).replace("[5]/masks", "[5]/mask"))
    assert "line 7: nothing matches case [5]/mask/*.png" in cli("data", "root/set.csv").err


def test_classes_with_any_name_are_read_back():
    for n, (image, _) in enumerate(PAIRS):
        save("root/" + ("+ve", "very\nill, 2")[n % 2] + f"/{n}.png", image)
    succeed("data", "root", "--write", "set.csv")
    assert table(survey("set.csv", kind="classes")) == table(survey("root", kind="classes", validation=0.15))


def test_a_refused_dataset_is_written_for_correction_and_corrections_are_kept():
    for n, (image, mask) in enumerate(PAIRS):
        save(f"root/images/{n}.png", image), save(f"root/masks/{n if n else 'zero'}.png", mask)
    assert cli("data", "root", "--write", "set.csv").status == 2
    assert [(row["image"], row["label"]) for row in rows()[5:]] == [
        ("root/images/0.png", ""),
        ("", "root/masks/zero.png"),
    ]
    with pytest.raises(InputError, match="line 7: root/images/0.png has no label\n.*line 8: the image is missing"):
        survey("set.csv")
    lines = Path("set.csv").read_text().splitlines()
    Path("set.csv").write_text("\n".join([*lines[:6], lines[6] + "root/masks/zero.png"]))
    assert len(survey("set.csv").layout.cases) == 6
    assert "may hold your corrections" in cli("data", "root", "--write", "set.csv").err


def test_a_dataset_that_is_refused_before_pairing_is_listed():
    save("root/a.png", PAIRS[0][0]), Path("root/a.json").write_text('{"shapes": []}')
    assert "masks are needed" in cli("data", "root", "--write", "set.csv").err
    assert [row["image"] for row in rows()] == ["root/a.png"]


def test_names_without_extensions_and_a_column_of_groups():
    for n, (image, mask) in enumerate(PAIRS):
        save(f"images/00{n}.jpg", image), save(f"masks/00{n}.png", mask)
    lines = [f"{'Ll'[n % 2]}{n // 2},{n},{n % 2},{'ab'[n // 3]},00{n}" for n in range(6)]
    Path("set.csv").write_text("\n".join(["lesion_id,image_id,dx,site,outline", *lines]))
    found = survey("set.csv", kind="classes", columns={"label": "dx"}, test=0)
    assert [found.case_id(case)[:2] for case in found.layout.cases[1:3]] == [
        ("images/001.jpg", "L0"),
        ("images/002.jpg", "L1"),
    ]
    assert found.classes == ["0", "1"]
    found = survey("set.csv", columns={"label": "outline"}, groups="Site")
    assert {(c.label.parent.name, found.layout.group_of(c)) for c in found.layout.cases} == {
        ("masks", "a"),
        ("masks", "b"),
    }
    with pytest.raises(InputError, match="data.groups is sight.* one of the columns lesion_id, dx and site"):
        survey("set.csv", columns={"label": "outline"}, groups="sight")


def test_keys_list_the_columns_of_channels_and_classes_and_a_column_gives_folds():
    lines = ["a,b,x,y,fold"]
    for n, (image, mask) in enumerate(PAIRS):
        planes = {"a": image[..., 0], "b": image[..., 1], "x": mask, "y": 255 - mask}
        lines.append(",".join([*(str(save(f"{key}{n}.png", plane)) for key, plane in planes.items()), str(1 + n // 3)]))
    Path("set.csv").write_text("\n".join(lines))
    found = survey("set.csv", columns={"image": ["b", "a"], "label": ["x", "y"]}, folds=2, fold=1)
    image, label, _ = found.sample(found.layout.splits["validation"][0])
    assert np.array_equal(image, PAIRS[3][0][..., [1, 0]])
    assert np.array_equal(label, 2 - (PAIRS[3][1] > 0))


def test_a_mask_keeps_its_georeference():
    tags = [(33550, "d", 3, (0.5, 0.5, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 5e6, 0)), (34737, "s", 0, "WGS 84|")]
    tifffile.imwrite("tile.tif", PAIRS[0][0], extratags=tags)
    for _ in range(2):  # the second replaces the first
        succeed("predict", "drive/cde6", "tile.tif", "--out", "out", "--probabilities", "--overlay", "--scale", "off")
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "tile.tif",
        "tile_overlay.png",
        "tile_probability.tif",
    ]
    with tifffile.TiffFile("out/tile.tif") as mask:
        assert [mask.pages.first.tags[code].value for code, *_ in tags] == [tag[-1] for tag in tags]
        assert np.array_equal(mask.asarray() == 255, tifffile.imread("out/tile_probability.tif") > 0.5)
