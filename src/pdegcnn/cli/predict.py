import re
from pathlib import Path
from typing import Annotated, Any

import typer

from pdegcnn.cli.common import Device, Plugins, Scale
from pdegcnn.common.console import notice
from pdegcnn.errors import InputError, RunError, refuse_all

Runs = Annotated[
    str,
    typer.Argument(
        help="A run folder, a weights file or the name of bundled weights; or a sweep's folder or a quoted pattern of "
        "runs, which are averaged."
    ),
]
Threshold = Annotated[
    float | None, typer.Option(help="The probability from which a class or label is predicted, if not 0.5.")
]
Mirror = Annotated[bool, typer.Option("--mirror", help="Average over each image and its mirror image.")]


def predict(
    source: Runs,
    inputs: Annotated[
        list[Path], typer.Argument(help="Images, or folders of them; and any keys such as data.white_level=4095.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Also write NAME_probability.png in 16 bits, or one a class.")
    ] = False,
    overlay: Annotated[bool, typer.Option("--overlay", help="Also write NAME_overlay.png.")] = False,
    scale: Scale = "auto",
    mirror: Mirror = False,
    threshold: Threshold = None,
    device: Device = "auto",
    plugins: Plugins = None,
) -> None:
    """Write a mask or an image for each input, as NAME.png or in its own format; or else a line of predictions.csv."""
    from rich.console import Console
    from rich.progress import track

    from pdegcnn.common.machine import pick_device
    from pdegcnn.datasets.preprocessing.reader import decode_channels
    from pdegcnn.datasets.preprocessing.unlabelled import read, reader_for
    from pdegcnn.inference.inputs import find_inputs, reading_keys, trained_reader
    from pdegcnn.inference.outputs import FileWriter
    from pdegcnn.inference.predict import Predictor
    from pdegcnn.inference.runs import load_runs
    from pdegcnn.scores.table import write_table
    from pdegcnn.tasks.prediction import Options

    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder.")
    overrides = [given for given in inputs if re.match(r"data\.\w+=", str(given)) and not given.exists()]
    runs = load_runs(source, plugins or ())
    predictor = Predictor(runs, scale, mirror, pick_device(device), Options(threshold, probabilities, overlay))
    trained, task = predictor.trained, predictor.task
    keys = reading_keys(trained, map(str, overrides))
    images, problems = find_inputs([given for given in inputs if given not in overrides], out, trained)
    if not images:
        refuse_all("There is nothing to predict", problems or ["No image was given."])
    notes = [f"Averaging {len(runs)} runs."] if len(runs) > 1 else []
    reader = None if task.predicts_from_raw_pixels else reader_for(images, trained_reader(trained), keys, notes)
    for message in (*problems, *notes):
        notice(message)

    writer = FileWriter(out, images, task.file_suffixes(trained.facts))

    def predict_one(name: Path) -> dict[str, Any]:
        raster = decode_channels(images[name], keys.dimensions)
        preprocessed = read(raster, reader, name) if reader else None
        prediction = predictor.predict(name, raster, preprocessed, keys, writer.format_of(name, raster))
        if prediction.files:
            writer.write(name, raster, prediction.files)
        return prediction.row

    rows = {}
    for name in track(images, "Predicting", console=Console(stderr=True)):
        try:
            rows[name] = predict_one(name)
        except (InputError, RunError) as error:
            problems.append(str(error))
            notice(str(error))
    if any(rows.values()):
        write_table(out / "predictions.csv", [{"file": str(name), **row} for name, row in rows.items()])
    print(f"{len(rows)} of {len(images)} images: {out if task.dense else out / 'predictions.csv'}")
    if problems:
        raise RunError(f"{len(problems)} of the inputs could not be used.")
