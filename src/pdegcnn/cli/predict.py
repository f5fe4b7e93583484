import re
from pathlib import Path
from typing import Annotated, Any

import typer

from pdegcnn.cli.common import Device, Plugins, Scale
from pdegcnn.common.console import notice
from pdegcnn.common.files import write_text
from pdegcnn.errors import InputError, RunError, refuse_all

Runs = Annotated[
    str,
    typer.Argument(
        help="A run folder, a weights file or the name of bundled weights; or a sweep's folder or a quoted pattern of "
        "runs, which are averaged."
    ),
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
    device: Device = "auto",
    plugins: Plugins = None,
) -> None:
    """Write a mask for each input, as NAME.png or in a volume's own format; or, for a classifier, predictions.csv."""
    from rich.console import Console
    from rich.progress import track

    from pdegcnn.common.machine import pick_device
    from pdegcnn.datasets.preprocessing.reader import decode_channels
    from pdegcnn.datasets.preprocessing.unlabelled import read, reader_for
    from pdegcnn.inference.inputs import gather, reading_keys, trained_reader
    from pdegcnn.inference.outputs import MaskWriter
    from pdegcnn.inference.predict import Predictor
    from pdegcnn.inference.runs import load_runs
    from pdegcnn.reports.formats import to_csv
    from pdegcnn.reports.tables import Table

    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder.")
    overrides = [given for given in inputs if re.match(r"data\.\w+=", str(given)) and not given.exists()]
    runs = load_runs(source, plugins or ())
    predictor, trained = Predictor(runs, scale, mirror, pick_device(device)), runs[0].trained
    keys = reading_keys(trained, map(str, overrides))
    images, problems = gather([given for given in inputs if given not in overrides], out, trained)
    if not images:
        refuse_all("There is nothing to predict", problems or ["No image was given."])
    notes = [f"Averaging {len(runs)} runs."] * (len(runs) > 1)
    reader = reader_for(images, trained_reader(trained), keys, notes)
    for message in (*problems, *notes):
        notice(message)

    writer = MaskWriter(trained, out, images, probabilities, overlay) if predictor.segmenting else None
    done: list[list[Any]] = []
    for name, paths in track(images.items(), "Predicting", console=Console(stderr=True)):
        try:
            image = read(decode_channels(paths, keys.dimensions), reader, name)
            if writer:
                writer.check(name, image)
                writer.write(name, image, *predictor.segment(image, name))
                done.append([name])
            else:
                likeliest, found = predictor.classify(image)
                done.append([str(name), likeliest, *(round(p, 6) for p in found.tolist())])
        except InputError as error:
            problems.append(str(error))
            notice(str(error))
    if done and not writer:
        columns = ["file", "class", *(f"p({name})" for name in trained.facts.classes)]
        write_text(out / "predictions.csv", to_csv(Table("", columns, done)))
    print(f"{len(done)} of {len(images)} images: {out if writer else out / 'predictions.csv'}")
    if problems:
        raise RunError(f"{len(problems)} of the inputs could not be used.")
