import shutil
from pathlib import Path

import pytest
import torch
from support import ROOT, TINY, cli, python, succeed, write_digits

from pdegcnn import InputError, build_model, load_model, register_layer
from pdegcnn.common.plugins import load_files
from pdegcnn.layers.registry import all_layers
from pdegcnn.testing import check_layer

EXAMPLE = ROOT / "examples" / "tophat"


@pytest.mark.parametrize("name", all_layers())
def test_every_registered_layer(name):
    check_layer(name)


@pytest.mark.parametrize("name", ["cdde", "cdde_r2"])
@pytest.mark.filterwarnings("ignore:Not checked on M₃.*full_metric")
def test_the_pde_layers_options(name):
    check_layer(name, full_metric=True, train_alpha=True, iterations=2, time=0.7, kernel_size=3)


class Pointwise(torch.nn.Module):
    def __init__(self, in_channels, out_channels, **options):
        super().__init__()
        self.mix, self.options = torch.nn.Conv3d(in_channels, out_channels, 1), options
        self.unsaved = torch.rand(())

    def forward(self, u):
        return self.mix(u)


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda self, u: self.mix(u)[..., 1:], "maps .* not to"),
        (lambda self, u: (self.mix(u), u.mean()), r"returns a tuple, but .* one tensor, of shape \[2, 4, 8, 11, 14\]"),
        (lambda self, u: self.mix(u.relu_()), "changes its input"),
        (lambda self, u: self.mix(u).log(), "not finite"),
        (lambda self, u: u[:, [0, 1, 2, 0]], "'mix.weight' no gradient"),
        (lambda self, u: self.mix(u + u.detach()), "the input a gradient that disagrees"),
        (lambda self, u: self.mix(u) * self.unsaved, "differs after saving"),
        (lambda self, u: self.mix(u).roll(1, 4), "not equivariant"),
    ],
)
def test_check_layer_finds_each_kind_of_fault(forward, message):
    register_layer("faulty")(type("Faulty", (Pointwise,), {"forward": forward}))
    with pytest.raises(AssertionError, match=message):
        check_layer("faulty")


def test_a_decorated_layer_works_in_both_tasks_and_gets_its_options():
    register_layer("mine", space="m2")(Pointwise)
    check_layer("mine")
    segmenter = build_model("drive/cde6", "model.layer=mine", "model.alpha=0.7", "model.options.gain=2")
    assert segmenter.blocks.block1.options == {"kernel_size": 5, "alpha": 0.7, "gain": 2}
    assert segmenter(torch.rand(1, 3, 9, 9)).shape == (1, 1, 9, 9)
    assert build_model("rotnist/cde4", "model.layer=mine")(torch.rand(1, 1, 28, 28)).shape == (1, 10)


def test_duplicate_and_bad_names_are_refused():
    with pytest.raises(InputError, match="'cde' is already taken by pdegcnn.layers.blocks"):
        register_layer("cde")(Pointwise)
    with pytest.raises(InputError, match="@register_layer"):
        register_layer(Pointwise)


def test_a_broken_file_is_named_and_leaves_nothing_behind():
    Path("half.py").write_text("import pdegcnn\npdegcnn.register_layer('half')(print)\nimport absent\n")
    with pytest.raises(InputError, match="half.py failed at line 3. ModuleNotFoundError"):
        load_files(["half.py"])
    assert "half" not in all_layers()
    assert "none.py is not a Python file" in cli("list", "--plugin", "none.py").err


def test_a_plugin_file_trains_reports_and_predicts():
    shutil.copy(EXAMPLE / "pdegcnn_tophat.py", "mine.py")
    root = write_digits("digits")
    succeed("train", "rotnist/cde4", *TINY, f"data.root={root}", "plugins=[mine.py]", "model.layer=tophat", "out=run")
    assert "model.layer=tophat" in succeed("report", "run").out
    assert load_model("run", plugins=["mine.py"]).spec.layer == "tophat"


def test_the_steerable_example_is_equivariant_and_its_weights_open_again():
    file = Path(shutil.copytree(ROOT / "examples", "examples"), "steerable.py").resolve()
    load_files([file])
    check_layer("steerable", kernel_size=3)
    succeed("train", file.with_suffix(".yaml"), *TINY, "data.kind=synthetic", "out=run")
    assert load_model("run", plugins=[file]).spec.layer == "steerable"


def test_the_monai_example_segments_an_image_of_any_size():
    network = build_model(ROOT / "examples" / "monai_unet.yaml").eval()
    assert network(torch.rand(1, 3, 21, 30)).shape == (1, 1, 21, 30)


def test_the_example_installs_and_a_broken_package_disables_only_itself():
    shutil.copytree(EXAMPLE, "source")
    install = python(
        "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", "site", "./source"
    )
    assert install.status == 0, install.err
    (broken := Path("site/broken-1.dist-info")).mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[pdegcnn.layers]\nbroken = absent_module\n")
    script = "import pdegcnn.testing, pdegcnn.cli\npdegcnn.testing.check_layer('tophat')\npdegcnn.cli.main()"
    outcome = python("-c", script, "list", env={"PYTHONPATH": Path("site").resolve()})
    assert outcome.status == 0, outcome.err
    assert all(
        text in outcome.out for text in ("tophat", "From pdegcnn_tophat", "alpha=0.65", "drive/cde6", "digits_short")
    )
    assert "The plugin 'broken' (absent_module) is disabled" in outcome.err


def test_a_name_refers_to_the_plugins_of_its_own_config():
    for folder, width in (("first", 2), ("second", 3)):
        Path(folder).mkdir()
        Path(folder, "own.py").write_text(f"import torch\ndef net(): return torch.nn.Conv2d(3, 1, {width})")

    def size(*overrides):
        return next(build_model("drive/cnn6", "model.network=own.net", *overrides).parameters()).shape[-1]

    assert [size(f"plugins=[{folder}/own.py]") for folder in ("first", "second", "first")] == [2, 3, 2]
    with pytest.raises(InputError, match="own.net cannot be imported"):
        size()


def test_a_plugin_runs_once_though_another_folders_module_had_its_name(monkeypatch):
    from pdegcnn.common.parts import find
    from pdegcnn.common.plugins import LOADED, load_files

    layer = "import pdegcnn, torch\n@pdegcnn.register_layer('twice')\nclass Layer(torch.nn.Identity): pass"
    for name, text in {"a/shared_name.py": "def f(): pass", "b/shared_name.py": layer, "b/other.py": "f = len"}.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.chdir("a")
    find("shared_name.f", "loss", {})
    monkeypatch.chdir("../b")
    load_files(["shared_name.py"])
    first = list(LOADED)
    find("other.f", "loss", {})  # which takes the first folder off the path
    load_files(["shared_name.py"])
    assert first == LOADED
