"""Where a config and its bases are found, what its paths are relative to, and which keys count as set."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from pdegcnn import InputError
from pdegcnn.common.resources import CONFIGS
from pdegcnn.config.files import config_names, describe_config, write_config
from pdegcnn.config.loading import changed, load_config, parse_overrides


def write(name, text=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return str(Path(name).resolve())


def test_paths_are_relative_to_the_file_that_states_them(capsys):
    layer, weights = write("lab/mylab/layers.py"), write("lab/first.safetensors")
    write("lab/eyes/images/0.png")
    write("lab/shared.yaml", "base: folder/cde6\ndata.root: eyes\nplugins: [mylab.layers, installed.module]")
    write("lab/configs/mine.yaml", "base: ../shared.yaml\nweights: ../first.safetensors")
    config = load_config("lab/configs/mine.yaml")
    assert config.plugins == [layer, "installed.module"]
    assert (config.data.root, config.weights) == (str(Path("lab/eyes").resolve()), weights)
    assert load_config("lab/configs/mine.yaml", {"data.root": "eyes"}).data.root == str(Path("eyes").resolve())
    assert capsys.readouterr().err == ""

    write("eyes/images/0.png")
    assert load_config("lab/configs/mine.yaml").data.root == config.data.root
    assert "beside the file that names it" in capsys.readouterr().err


def test_a_config_that_relied_on_the_working_folder_still_works():
    layer = write("layer.py")
    write("eyes/images/0.png")
    write("configs/old.yaml", "base: folder/cde6\ndata.root: eyes\nplugins: [layer.py]\nweights: drive/cde6")
    config = load_config("configs/old.yaml")
    assert (config.plugins, config.data.root, config.weights) == ([layer], str(Path("eyes").resolve()), "drive/cde6")


def test_image_folders_are_relative_to_the_root_or_else_to_their_file():
    write("lab/scans/0.png"), write("lab/drawn/0.png")
    write("lab/mine.yaml", "base: folder/cde6\ndata: {images: scans, labels: drawn}")
    for overrides, root in (({}, "lab"), ({"data.root": "other"}, "other")):
        data = load_config("lab/mine.yaml", overrides).data
        assert (data.root, data.images, data.labels) == (str(Path(root).resolve()), "scans", "drawn")


def test_the_working_folders_configs_come_first_but_are_no_shipped_configs_base():
    shipped = load_config("drive/cde6")
    write("configs/base/drive.yaml", "optim.lr: 0.5")
    assert load_config("drive/cde6") == shipped
    write("configs/drive/cde6.yaml", "base: drive/cde6\nmodel.width: 3")
    write("configs/mine.yaml", "# pdegcnn train mine\n# A thin network.\nbase: drive/cde6")
    config = load_config("mine")
    assert (config.name, config.model.width, config.optim) == ("mine", 3, shipped.optim)
    assert "mine" in config_names()
    assert (describe_config("mine"), describe_config("drive/cde6")) == ("A thin network.", "")


def test_the_configs_of_another_checkout_count_as_shipped():
    shipped = load_config("folder/pde", {"task": "restoration"})
    shutil.copytree(CONFIGS, "configs")
    assert load_config("folder/pde", {"task": "restoration"}) == shipped


def test_bases_merge_in_order_and_a_shared_one_comes_once():
    write("lab/wide.yaml", "base: drive/cde6\nmodel.width: 40\nseed: 1")
    write("lab/slow.yaml", "base: drive/cde6\noptim.lr: 1e-4\nseed: 2")
    write("lab/both.yaml", "base: [wide.yaml, slow]\nmodel.depth: 4")
    config = load_config("lab/both.yaml")
    assert (config.name, config.model.width, config.optim.lr, config.seed) == ("both", 40, 1e-4, 2)
    assert config.set_keys == ["model.depth", "model.width", "optim.lr", "seed"]


def test_a_stored_config_remembers_which_keys_were_set():
    config = load_config("drive/cde6", {"data.fold": 0})
    assert config.fingerprint() == load_config("drive/cde6").fingerprint()
    write_config(Path("config.yaml"), changed(config, {"loss": "dice", "loss.epsilon": 2}))
    stored = load_config("config.yaml", {"seed": 0})
    assert [stored.is_set(key) for key in ("data.fold", "seed", "loss", "data.folds", "model")] == [1, 1, 1, 0, 0]


def test_a_shipped_loss_is_dropped_under_another_task_and_the_users_is_kept():
    loss = load_config("folder/cde6").loss or load_config("folder/pde").loss
    assert loss is not None
    assert load_config("folder/pde", {"task": "segmentation"}).loss == loss
    assert load_config("folder/pde", {"task": "restoration"}).loss is None
    write("mine.yaml", f"base: folder/pde\ntask: restoration\nloss: {loss}")
    assert load_config("mine.yaml").loss == loss


def test_overrides_may_be_dicts():
    given = {"data": {"root": Path("eyes")}, "model.pooling": (0, 1), "optim.lr": np.float64(0.5)}
    assert parse_overrides(["optim.lr=1", given, "seed=2"]) == {
        "data.root": "eyes",
        "model.pooling": [0, 1],
        "optim.lr": 0.5,
        "seed": 2,
    }
    with pytest.raises(InputError, match="must be a string"):
        parse_overrides([3])
