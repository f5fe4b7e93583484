"""docs/tutorial.md from top to bottom, with shorter runs."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from support import ROOT, succeed
from sweep_support import fake_step_times, report_rows, run_jobs_here

from pdegcnn.common.plugins import load_files

SHORT = ["model.width=2", "data.patch_size=16", "trainer.limit_val_batches=2", "trainer.limit_test_batches=2"]
SHORT += ["trainer.max_epochs=1", "trainer.check_val_every_n_epoch=1"]
SHORTER = {"comparison": ["seed=0,1"], "alpha_depth": ["seed=0", "steps=2", "model.alpha=0.55,1"], "mine": ["steps=2"]}


def run_the_projects_tests():
    load_files(["mylab.layers"])
    test = runpy.run_path("tests/test_layers.py")["test_shapes_gradients_and_equivariance"]
    for alpha in test.pytestmark[0].args[1]:
        test(alpha)


def test_the_tutorial_runs(monkeypatch):
    run_jobs_here(monkeypatch), fake_step_times(monkeypatch, lambda _: 4.0)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S):
        if text.startswith("# mylab/"):
            run_the_projects_tests()  # on the layer that the project comes with
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, {})
        elif language == "latex":
            assert all(Path(name).is_file() for name in re.findall(r"\{(runs/.*?)\}", text))
            if shutil.which("pdflatex"):
                Path("paper.tex").write_text(text)
                subprocess.run(["pdflatex", "-interaction=batchmode", "paper.tex"], check=True, capture_output=True)
        else:
            for program, *arguments in map(shlex.split, text.splitlines()):
                if program == "cd":
                    os.chdir(*arguments)
                elif program == "pytest":
                    run_the_projects_tests()
                else:
                    trains = arguments[0] in ("train", "sweep")
                    succeed(*arguments, *([*SHORT, *SHORTER[arguments[1]]] if trains else []))

    assert report_rows("runs/comparison")["mine"]["baseline"] == "lines/unet"
    assert "Ours" in Path("runs/comparison/report.tex").read_text()
    assert "erosion" in Path("runs/mine_inspected/parameters.csv").read_text()  # which only the tutorial's layer has
