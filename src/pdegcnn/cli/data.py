from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Overrides
from pdegcnn.datasets.files.listing import SHEET
from pdegcnn.errors import InputError


def data(
    folder: Annotated[Path, typer.Argument(help="A data set's folder, a CSV of image, label and split, or an npz.")],
    overrides: Overrides = None,
    config: Annotated[
        str | None, typer.Option(help="The config to read it for; by default cde6 or cde4 of folder/ or volume/.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The PNG file for the contact sheet.")] = Path(SHEET),
    write: Annotated[
        Path | None, typer.Option(help="Also write the table of cases to this CSV, which data.root takes back.")
    ] = None,
    unused: Annotated[
        bool, typer.Option("--unused", help="Name every unused file, and not only their folders.")
    ] = False,
) -> None:
    """Show what training would see in a data set, with every guess and every problem.

    Example: pdegcnn data FOLDER data.void=255
    """
    from pdegcnn.config.loading import load_config, parse_overrides
    from pdegcnn.datasets.files.png import is_ours, save_png
    from pdegcnn.datasets.layouts.find import guess_dimensions, guess_kind
    from pdegcnn.datasets.preprocessing.channels import preference
    from pdegcnn.datasets.spec import FILE_KINDS
    from pdegcnn.datasets.survey.contact_sheet import contact_sheet
    from pdegcnn.datasets.survey.pipeline import survey_dataset
    from pdegcnn.datasets.survey.summary import summary
    from pdegcnn.datasets.writing import unpaired_layout, write_cases

    out = out / SHEET if out.is_dir() or not out.suffix else out
    if out.suffix.lower() != ".png" or (out.exists() and not is_ours(out)):
        raise InputError(f"--out {out} must be a new .png file, or an earlier contact sheet.")
    if out.name != SHEET and folder.resolve() in out.resolve().parents:
        raise InputError(f"--out {out} lies in the data set, where it would be taken for one of its images.")
    if write and (write.suffix.lower() != ".csv" or folder.suffix.lower() == ".npz"):
        raise InputError(f"--write {write} must be a .csv file, and the set must be files and not an npz.")
    changes = parse_overrides(overrides or []) | {"data.root": str(folder)}
    dimensions = changes.get("model.dimensions") or changes.get("data.dimensions")
    given = {key: value for key, value in changes.items() if key.startswith("data.") and key != "data.dimensions"}
    spec = (
        load_config(config, changes).data if config else load_config("folder/cde6", given | {"data.kind": "masks"}).data
    )
    try:
        untasked = config is None and changes.get("data.kind") == "cases" and "task" not in changes
        if config is None:
            spec.dimensions = dimensions or guess_dimensions(spec)
            config = (
                f"{spec.family}/{'cde4' if (changes.get('data.kind') or guess_kind(spec)) == 'classes' else 'cde6'}"
            )
        loaded = load_config(config, changes | {"data.kind": "masks"} if untasked else changes)
        if untasked:
            loaded.data.kind = "cases"
        if loaded.data.kind not in FILE_KINDS:
            raise InputError(f"data.kind={loaded.data.kind} is not read from image files, so there is nothing to show.")
        survey = survey_dataset(loaded.data, preferred=preference(loaded.model.in_channels, loaded.model.dimensions))
    except InputError:
        if write and (layout := unpaired_layout(folder, spec.dimensions)).unpaired:
            print(f"{write} lists {write_cases(layout, write):,} files, to be paired by hand.", flush=True)
        raise
    reading = "with data.kind=cases" if untasked else f"as {config} reads it for {loaded.task_name}"
    print(f"{folder}, {reading}\n\n{summary(survey)}", flush=True)
    for kind, names in survey.layout.unused.items() if unused else ():
        print(f"\nUnused, as {kind}s:", *names, sep="\n  ")
    if write:
        drawn = " Clear its split column to have the splits drawn again." * bool(survey.layout.drawn)
        print(
            f"\n{write} has {write_cases(survey.layout, write):,} rows. data.root={write} reads it.{drawn}", flush=True
        )
    if survey.readable:
        save_png(contact_sheet(survey), out)
        print(f"\nThe contact sheet is {out}", flush=True)
    survey.check()
