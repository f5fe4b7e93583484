from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Plugins, Source
from pdegcnn.common.resources import install_command
from pdegcnn.errors import InputError, RunError


def export(
    source: Source,
    out: Annotated[Path, typer.Option(help="The file to write, such as net.onnx.")],
    plugins: Plugins = None,
) -> None:
    """Write a network as an ONNX file of standard operators, after checking it with onnxruntime."""
    if out.is_dir() or out.suffix.lower() != ".onnx":  # which also keeps it off the weights
        raise InputError(f"--out must name a file that ends in .onnx, not {out}.")
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if not find_spec(name)]:
        raise RunError(f"This needs the extra pdegcnn[export]. Run: {install_command(*missing)}")

    from pdegcnn.models.weights import load_trained

    trained = load_trained(source, plugins or ())

    from pdegcnn.inference.export import export

    done = export(trained, out)
    images, logits = (", ".join(map(str, shape)) for shape in (done.images, done.logits))
    print(f"{out}: images [{images}] in [0, 1] → logits [{logits}]")
    print(f"On {done.checked} shapes, onnxruntime is within {done.error:.1e} of the network's largest output.")
