from pathlib import Path

import numpy as np
from PIL import Image
from support import cli, python, save, succeed, vessels, write_class_folders, write_masks_folder


def test_a_dataset_is_shown_without_lightning():
    for index in range(8):
        label = np.zeros((20, 40), np.uint8)
        label[:5], label[5:7, ::2], label[10:] = 1, 2, 255
        save(f"set/images/{index}.png", np.full((20, 40), 4000 - index, np.uint16))
        save(f"set/masks/{index}.png", label)
    program = (
        "import atexit, sys, pdegcnn.cli as c; atexit.register(lambda: print('lightning' in sys.modules)); c.main()"
    )
    outcome = python("-c", program, "data", "set", "data.test=0.25")
    lines = [" ".join(line.split()) for line in outcome.out.splitlines()]
    assert (outcome.status, lines[-1]) == (0, "False"), outcome.err
    for expected in (
        "splits train 5, validation 1 (drawn by data.validation), test 2 (drawn by data.test)",
        "sizes 40×20",
        "channels 1 in the files, read as 1 (data.channels)",
        "range uint16 from 3993 to 4000, black 0 and white 4095 (data.black_level, data.white_level)",
        "1 1 25.00% 25.00% 25.00%",
        "(void) 255 50.00% 50.00% 50.00%",
    ):
        assert expected in lines


def test_the_sheet_draws_the_labels_and_is_no_image_of_the_dataset(monkeypatch):
    for index in range(3):
        save(f"set/images/{index}.png", np.zeros((16, 16), np.uint8))
        save(f"set/masks/{index}.png", np.uint8(np.arange(256).reshape(16, 16) < 64))
    monkeypatch.chdir("set")
    assert succeed("data", ".").out == succeed("data", ".").out
    with Image.open("contact_sheet.png") as sheet:
        assert (np.array(sheet) == (0, 170, 170)).all(2).sum() == 3 * 256 * 256 // 4
    assert "new .png file" in cli("data", ".", "--out", "images/0.png").err
    assert "lies in the dataset" in cli("data", ".", "--out", "images/9.png").err


def test_every_problem_is_shown_with_the_rest():
    root = write_masks_folder("set")
    (root / "masks/0.png").unlink()
    (root / "images/1.png").write_bytes(b"")
    save(root / "masks/2.png", vessels(size=20)[1])
    outcome = cli("data", "set")
    assert outcome.status == 2
    assert all(text in outcome.err for text in ("0.png has no label", "1.png is empty", "2.png is 20×20"))
    assert "foreground" in outcome.out
    assert Path("contact_sheet.png").exists()
    assert "which is not a folder" in cli("data", "absent").err


def test_classes_are_counted():
    out = " ".join(succeed("data", write_class_folders("set", (10, 5)), "data.validation=0").out.split())
    assert "class train test dark 8 (67%) 2 (67%) grey 4 (33%) 1 (33%)" in out
