"""Loading the user's code, and the digests by which runs know it."""

import importlib
import linecache
import pickle
import sys
from pathlib import Path

import pytest
from support import python
from torch import nn

from pdegcnn import InputError, build_model
from pdegcnn.common import plugins
from pdegcnn.common.source_digest import source_digest
from pdegcnn.config.code import load_code, user_code
from pdegcnn.config.loading import load_config
from pdegcnn.layers.registry import LAYERS

LAYER = """
import pdegcnn, torch
from {neighbour} import Activation

@pdegcnn.register_layer("mixer", space="r2")
class Mixer(torch.nn.Sequential):
    def __init__(self, in_channels, out_channels):
        super().__init__(torch.nn.Conv2d(in_channels, out_channels, 1), Activation())
"""


def write(name, text=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def write_lab(folder="lab", neighbour=".parts", activation="ReLU", package=True):
    write(f"{folder}/layers.py", LAYER.format(neighbour=neighbour))
    write(f"{folder}/parts.py", f"from torch.nn import {activation} as Activation")
    write(f"{folder}/train.py", "raise SystemExit('a script')")
    if package:
        write(f"{folder}/__init__.py")


def block(*named):
    return build_model("drive/cnn6", {"plugins": named, "model.layer": "mixer", "model.depth": 3}).blocks.block1


def activation(*named):
    return type([*block(*named).modules()][-1])


def digests(overrides):
    config = load_config("drive/cnn6", overrides)
    load_code(config)
    return user_code(config).digests


@pytest.mark.parametrize(
    ("plugin", "lab"),
    [
        ("lab/layers.py", {}),
        ("lab.layers", {}),
        ("lab", {}),
        ("lab/layers.py", {"neighbour": "lab.parts"}),
        ("lab/layers.py", {"package": False}),
        ("lab/layers.py", {"package": False, "neighbour": "parts"}),
        ("json/layers.py", {"folder": "json"}),
        ("v1.2", {"folder": "v1.2"}),
    ],
)
def test_a_plugin_imports_its_neighbour_and_is_read_again_after_that_is_edited(plugin, lab):
    write_lab(**lab)
    first = block(plugin)
    assert activation(plugin) is nn.ReLU
    assert type(block(plugin)) is type(first) is type(pickle.loads(pickle.dumps(first)))
    before = digests({"plugins": [plugin], "model.layer": "mixer"})

    write_lab(**lab, activation="Tanh")  # of the same length, and within the same second
    assert activation(plugin) is nn.Tanh
    after = digests({"plugins": [plugin], "model.layer": "mixer"})
    assert [Path(name).name for name in before if before[name] != after[name]] == ["parts.py"]
    assert plugins.registered_by([plugin], LAYERS) == ["mixer"]


def test_a_spawned_worker_unpickles_a_plugins_classes():
    write_lab("a/lab")
    write("b/json.py", "from .far import Far\nclass Shadowed: far = Far")
    write("b/far.py", "class Far: pass")
    layer = block("a/lab/layers.py", "b/json.py")
    Path("objects").write_bytes(pickle.dumps([layer, plugins.LOADED[-1].Shadowed()]))
    script = f"import sys, pickle; sys.path[:] = {sys.path}; print(pickle.load(open('objects', 'rb'))[1].far.__name__)"
    assert python("-c", script)[:2] == (0, "Far\n")


def test_modules_of_one_name_in_two_folders_are_never_confused():
    write_lab("a", "parts", "ReLU", package=False), write_lab("b", "parts", "Tanh", package=False)
    assert [activation(f"{folder}/layers.py") for folder in "aba"] == [nn.ReLU, nn.Tanh, nn.ReLU]
    write("b/other.py", "import parts")
    with pytest.raises(InputError, match="imports parts, which is .*a/parts.py and not its neighbour"):
        block("a/layers.py", "b/other.py")


def test_a_failure_names_the_neighbour_and_its_line():
    write_lab()
    write("lab/parts.py", "\n1 / 0")
    with pytest.raises(InputError, match="layers.py failed at line 2 of lab/parts.py. ZeroDivisionError"):
        block("lab.layers")
    with pytest.raises(InputError, match="lab.absent is not a Python file, a package's folder or a module"):
        block("lab.absent")


def test_only_the_code_that_a_config_uses_counts():
    write_lab()
    write("losses.py", "def edges(logits, target):\n    import lab.parts")
    write("patch.py", "import torch")
    assert list(digests({"plugins": ["lab"], "model.layer": "mixer"})) == [
        "lab/__init__.py",
        "lab/layers.py",
        "lab/parts.py",
    ]
    assert digests({"plugins": ["lab.layers"], "loss": "torch.nn.MSELoss"}) == digests({"plugins": ["lab"]}) == {}
    assert list(digests({"plugins": ["patch.py"]})) == ["patch.py"]
    assert list(digests({"loss": "losses.edges"})) == ["lab/__init__.py", "lab/parts.py", "losses.py"]
    assert "losses.py" in digests({"data.augment": [{"_target_": "flip", "probability": {"_target_": "losses.edges"}}]})


@pytest.fixture
def editable_install(monkeypatch):
    write_lab("repository/installed_lab")
    write("repository/lab-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    write("repository/lab-1.dist-info/entry_points.txt", "[pdegcnn.plugins]\nlab = installed_lab.layers\n")
    monkeypatch.syspath_prepend(Path("repository").resolve())
    caches = plugins.installed_plugins, plugins.load_installed
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def test_an_editable_install_counts_where_it_is_used_and_is_read_again(editable_install):
    assert "installed_lab/parts.py" in digests({"model.layer": "mixer"})
    assert digests({}) == {}
    write_lab("repository/installed_lab", activation="Absent")
    with pytest.warns(match="is disabled"), pytest.raises(InputError, match="cannot import name 'Absent'"):
        block()
    write_lab("repository/installed_lab", activation="Tanh")
    assert activation() is nn.Tanh


CELL = """
import dataclasses, pdegcnn, torch
seeds = {seeds}

@dataclasses.dataclass
class Settings:
    slope: float

settings = Settings({slope})

def leaky():
    return torch.nn.LeakyReLU(settings.slope)  {comment}

@pdegcnn.register_layer("mixer", space="r2")
class Mixer(torch.nn.Sequential):
    def __init__(self, in_channels, out_channels):
        super().__init__(torch.nn.Conv2d(in_channels, out_channels, {size}), leaky())
"""


@pytest.mark.parametrize("keeps_source", [True, False], ids=["notebook", "prompt"])
def test_a_layer_from_a_notebook_counts_with_what_it_refers_to(keeps_source, monkeypatch):
    def run_cell(**changes):
        source = CELL.format(**{"seeds": [0], "slope": 0.1, "size": 1, "comment": ""} | changes)
        if keeps_source:
            monkeypatch.setitem(linecache.cache, "<cell>", (len(source), None, source.splitlines(True), "<cell>"))
        exec(compile(source, "<cell>", "exec"), {"__name__": "__main__"})
        return digests({"model.layer": "mixer"})["__main__.py"]

    assert run_cell() == run_cell(seeds=[0, 1], comment="# a remark")
    assert len({run_cell(), run_cell(size=3), run_cell(slope=0.2)}) == 3
    assert block()[1].negative_slope == 0.2


def test_a_module_that_a_cell_imported_must_be_reloaded_after_an_edit(monkeypatch):
    def run_cell():
        exec(LAYER.format(neighbour="cell_parts"), {"__name__": "__main__"})

    source = "import torch\nclass Activation(torch.nn.ReLU): pass"
    write("cell_parts.py", source)
    monkeypatch.syspath_prepend(Path.cwd())
    run_cell()
    before = digests({"model.layer": "mixer"})
    write("cell_parts.py", source.replace("ReLU", "Sigmoid"))
    with pytest.raises(InputError, match="cell_parts.py was edited after this notebook or script imported it"):
        digests({"model.layer": "mixer"})
    importlib.reload(sys.modules["cell_parts"])
    run_cell()
    assert digests({"model.layer": "mixer"})["cell_parts.py"] != before["cell_parts.py"]


def test_a_digest_ignores_comments_and_formatting_and_the_version_of_python():
    plain = b"def f(x, *, y=1):\n    return f'{x:>{y}} px' if x else None\nclass A: pass\n"
    styled = b'''"""Doc."""\r\ndef f(\n  x, *, y=1,\n):  # why\n  "doc"\n  return (f"{x:>{y}} px" if x else None)\n'''
    assert source_digest(plain) == source_digest(styled + b'class A:\n  """Doc."""') == "475bd1f17718"
    edits = [(b"y=1", b"y=1.0"), (b"y=1", b"y=True"), (b"y=1", b"y='1'"), (b" px", b"px"), (b"*, ", b"")]
    assert len({source_digest(plain.replace(*edit)) for edit in [(b"", b""), *edits]}) == 6
