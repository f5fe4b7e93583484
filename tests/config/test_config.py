from pathlib import Path

import pytest
from support import TINY, cli

from pdegcnn import InputError
from pdegcnn.config.files import write_config
from pdegcnn.config.loading import load_config, parse_overrides

TEXT = "# é\nbase: drive/cde6\noptim:\n\xa0 lr:\xa01e-3\nmodel.depth: 010\ntrainer:\n  gradient_clip_val: 5E-1\n"


def load(*arguments, source="drive/cde6"):
    return load_config(source, parse_overrides(arguments))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\t\r"])
def test_yaml_as_people_save_it(encoding, newline):
    Path("mine.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config = load(source="mine.yaml")
    assert (config.name, config.optim.lr, config.model.depth, config.model.width) == ("mine", 0.001, 10, 16)
    assert config.trainer == {"max_epochs": 60, "gradient_clip_val": 0.5}


BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "line 1: the text is not UTF-8"),
        (b"seed: 1\nseed: 2\n", "line 2: the key 'seed' is given twice"),
        (b"model:\n\tdepth: 4\n", "line 2: .*Indent with spaces"),
        (b"", "must hold keys and values"),
        (b"seed: !!python/object/apply:os.getpid []\n", "could not determine a constructor"),
        (b"format_version: 99\n", "Upgrade pdegcnn"),
        (b"base: bad.yaml\n", "is its own base"),
        (b"base: drive/cde7\n", "its base 'drive/cde7' is neither"),
        (b"#" * 300_000, "limit of 256 KiB"),
        (b"a: " + b"[" * 100_000, "limit of 16 levels"),
        (b"a" + b".a" * 400 + b": 1", "limit of 16 levels"),
        (BOMB.encode(), "limit of 10,000 keys and values"),
        (b"a: &a [*a]", "contains itself"),
        (b"name: " + b"${seed}" * 17, "limit of 16 interpolations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named(content, message):
    Path("bad.yaml").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.yaml.*{message}"):
        load(source="bad.yaml")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.alhpa=0.7", "no key 'model.alhpa'. Did you mean 'model.alpha'?"),
        ("modle.alpha=0.7", "Did you mean 'model.alpha'?"),
        ("lr=0.1", "Did you mean 'optim.lr'?"),
        ("model.alpha=0.4", "model.alpha must be at least 0.5 and at most 1, not 0.4"),
        ("optim.lr=.nan", "optim.lr must be above 0"),
        ("model.kernel_size=4", "model.kernel_size must be odd"),
        ("model.depth=deep", "model.depth: Value 'deep'"),
        ("model.depth=4.5", "model.depth"),
        ("model.lift=cakes", "model.lift must be one of learned, cake"),
        ("model=cde", "model must hold keys"),
        ("plugins=a.py", "plugins must be a list"),
        ("plugins=[a.py", "plugins=[a.py"),
        ("seed", "not of the form key=value"),
        ("data.kind=rotnist", "is not for segmentation"),
        ("data.validation=0.99", "leaves none of the 32 images"),
        ("trainer.max_epoch=3", "Did you mean 'trainer.max_epochs'?"),
        ("trainer.max_epochs=0", "trainer.max_epochs must be"),
        ("trainer.gradient_clip_val=big", "trainer.gradient_clip_val must be of type"),
        ("trainer.accumulate_grad_batches=0", "must be above 0"),
        ("trainer.plugins=[]", "is set by pdegcnn"),
        ("trainer.strategy=ddp_spawn", "Use trainer.strategy=ddp"),
        ("trainer.precision=12", "Lightning refuses"),
    ],
)
def test_bad_overrides_are_refused_before_any_work(override, message):
    outcome = cli("train", "synthetic/cde6", *TINY, "out=run", override)
    assert outcome.status == 2
    assert message in outcome.err
    assert not Path("run").exists()


def test_paths_are_taken_as_typed_and_the_environment_can_be_read(monkeypatch):
    monkeypatch.setenv("DRIVE", "/data/DRIVE")
    assert load("data.root=[old] eyes #2").data.root == str(Path("[old] eyes #2").resolve())
    assert load("data.root=${oc.env:DRIVE}").data.root == "/data/DRIVE"
    assert load("--model.alpha=0.7", "--data.test_rotation=None").model.alpha == 0.7


def test_a_written_config_reads_back_the_same():
    config = load(
        "name=1e3", "optim.l2=1e-7", "model.options.terms=[erosion]", "data.root=é 2026-01-01", "wandb.group=no"
    )
    write_config(Path("config.yaml"), config)
    assert load(source="config.yaml") == config


def test_the_fingerprint_follows_what_a_run_computes():
    same = [
        load().fingerprint(),
        load("out=x", "wandb.mode=offline", "data.workers=2", "model.alpha=0.65").fingerprint(),
    ]
    others = [
        load(change).fingerprint()
        for change in ("seed=1", "model.options.time=2", "trainer.precision=64", "budget=0.5")
    ]
    assert same[0] == same[1]
    assert len({*same, *others}) == 5


@pytest.mark.parametrize(
    ("name", "epochs", "gamma"),
    [("drive/cde6", 10, 0.95**60), ("drive/cde12", 13, 0.96**80), ("rotnist/lenet5", 20, 0.96**120)],
)
def test_a_short_budget_ends_at_the_same_rate(name, epochs, gamma):
    config = load("budget=0.1667", source=name)
    assert config.epochs == epochs
    assert config.schedule.gamma**epochs == pytest.approx(gamma)
