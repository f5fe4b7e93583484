from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from pdegcnn._console import notice
from pdegcnn._files import write_text
from pdegcnn.cli.common import Device, Plugins, Scale, Source
from pdegcnn.errors import InputError, RunError, refuse_all


def predict(
    source: Source,
    inputs: Annotated[list[Path], typer.Argument(help="Images, or folders of them.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Also write NAME_probability.png, in 16 bits.")
    ] = False,
    overlay: Annotated[bool, typer.Option("--overlay", help="Also write NAME_overlay.png.")] = False,
    scale: Scale = "auto",
    device: Device = "auto",
    plugins: Plugins = None,
) -> None:
    """Write a mask, NAME.png, for each image; or, for a classifier, predictions.csv."""
    from rich.console import Console
    from rich.progress import track

    from pdegcnn._machine import pick_device
    from pdegcnn.inference.predict import MaskWriter, classify, gather
    from pdegcnn.models.weights import load_trained
    from pdegcnn.reports.formats import to_csv
    from pdegcnn.reports.tables import Table

    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder.")
    trained = load_trained(source, plugins or ())
    trained.network.to(pick_device(device))
    files, problems = gather(inputs, out)
    if not files:
        refuse_all("There is nothing to predict", problems)
    for problem in problems:
        notice(problem)

    segmenting = trained.network.spec.task == "segmentation"
    handle = (
        MaskWriter(trained, out, files, scale, probabilities, overlay) if segmenting else partial(classify, trained)
    )
    done: list[Any] = []
    for path in track(files, "Predicting", console=Console(stderr=True)):
        try:
            done.append(handle(path))
        except InputError as error:
            problems.append(str(error))
            notice(str(error))
    if done and not segmenting:
        columns = ["file", "class", *(f"p({name})" for name in trained.facts["classes"])]
        write_text(out / "predictions.csv", to_csv(Table("", columns, done)))
    print(f"{len(done)} of {len(files)} images: {out if segmenting else out / 'predictions.csv'}")
    if problems:
        raise RunError(f"{len(problems)} of the inputs could not be used.")
