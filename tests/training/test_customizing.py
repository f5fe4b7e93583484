"""The page "Make it yours", from top to bottom, with shorter epochs."""

import re
import shlex
from pathlib import Path

from support import ROOT, result, succeed, write_masks_folder

import pdegcnn

SHORT = ["trainer.max_epochs=2", "data.patches_per_epoch=4", "data.patch_size=16"]


def test_the_page_runs(monkeypatch):
    write_masks_folder("eyes", size=33)
    monkeypatch.setattr(pdegcnn, "train", lambda *a, train=pdegcnn.train: train(*a, *SHORT), raising=False)
    scope = {}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/customizing.md").read_text(), re.S):
        if text.startswith("# mine."):
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, scope)
        else:
            for _, command, *arguments in map(shlex.split, text.splitlines()):
                succeed(command, *arguments, *(SHORT if command == "train" else []))

    assert all(name in Path("runs/report.md").read_text() for name in ("BCEWithLogitsLoss", "model.network=mine.UNet"))
    assert result("runs/further")["config"]["weights"].startswith("mine@")
    assert len(list(Path("masks").iterdir())) == 6
    assert scope["mask"].shape == (33, 33)
