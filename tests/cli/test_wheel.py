"""The wheel, installed outside the checkout. It borrows this environment's dependencies, so no network is needed."""

import sysconfig
import venv
import zipfile
from pathlib import Path
from subprocess import run

from support import ROOT, TINY, python, write_masks_folder


def test_the_wheel_works_outside_the_checkout(tmp_path):
    built = python("-m", "build", "--no-isolation", "--outdir", "dist", ROOT)  # by way of the source distribution
    assert built.status == 0, built.err
    (wheel,) = Path("dist").glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    for folder in ("configs", "experiments", "template", "src/ops_common", "src/ops_cpu", "src/ops_cuda"):
        for path in filter(Path.is_file, (ROOT / folder).rglob("[!.]*")):
            shipped = not {"results", "__pycache__"} & set(path.relative_to(ROOT).parts)
            assert (f"pdegcnn/_shipped/{path.relative_to(ROOT)}" in names) == shipped
    assert {"pdegcnn/py.typed", "pdegcnn/weights/drive/cde6.safetensors", "pdegcnn/reports/page.html"} <= set(names)

    venv.create("env")
    installed = python("-m", "pip", "--python", "env/bin/python", "install", "--no-index", "--no-deps", wheel)
    assert installed.status == 0, installed.err
    (next(Path("env/lib").glob("*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def call(program, *arguments):
        done = run([f"env/bin/{program}", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert call("python", "-c", "import pdegcnn.common.resources as r; print(r.SOURCES)").startswith(str(tmp_path))
    call("pdegcnn", "new", "lab")
    assert Path("lab/lab/layers.py").is_file()
    write_masks_folder("data")
    call("pdegcnn", "train", "folder/cde6", *TINY, "data.root=data", "out=run")
    assert '"backend": "cpu"' in Path("run/result.json").read_text()
    assert "6 of 6 images" in call("pdegcnn", "predict", "drive/cde6", "data/images", "--out", "masks")
    assert "predictions.png" in call("pdegcnn", "demo", *TINY, "seed=0", "wandb.mode=disabled")
