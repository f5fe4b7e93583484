"""`pdegcnn data`: shows how training would read a dataset."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdegcnn.cli.common import Overrides
from pdegcnn.datasets.files.listing import SHEET
from pdegcnn.errors import InputError, TargetError

if TYPE_CHECKING:
    from pdegcnn.config.spec import Config
    from pdegcnn.datasets.survey.survey import Survey


def data(
    folder: Annotated[Path, typer.Argument(help="A dataset's folder, a CSV of image, label and split, or an npz.")],
    overrides: Overrides = None,
    config: Annotated[
        str | None, typer.Option(help="The config to read it for; by default cde6 or cde4 of folder/ or volume/.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The PNG file for the contact sheet.")] = Path(SHEET),
    write: Annotated[
        Path | None, typer.Option(help="Also write the table of cases to this CSV, which can then be data.root.")
    ] = None,
    unused: Annotated[
        bool, typer.Option("--unused", help="Name every unused file, and not only their folders.")
    ] = False,
) -> None:
    """Show what training would see in a dataset, with every guess and every problem.

    Example: pdegcnn data FOLDER data.void=255
    """
    from pdegcnn.config.loading import load_config, parse_overrides
    from pdegcnn.datasets.files.png import is_ours, save_png
    from pdegcnn.datasets.layouts.find import guess_dimensions, guess_kind
    from pdegcnn.datasets.survey.contact_sheet import contact_sheet
    from pdegcnn.datasets.survey.summary import summary
    from pdegcnn.datasets.writing import unpaired_layout, write_cases

    out = out / SHEET if out.is_dir() or not out.suffix else out
    if out.suffix.lower() != ".png" or (out.exists() and not is_ours(out)):
        raise InputError(f"--out {out} must be a new .png file, or an earlier contact sheet.")
    if out.name != SHEET and folder.resolve() in out.resolve().parents:
        raise InputError(f"--out {out} lies in the dataset, where it would be taken for one of its images.")
    if write and (write.suffix.lower() != ".csv" or folder.suffix.lower() == ".npz"):
        raise InputError(f"--write {write} must be a .csv file, and the dataset must be files and not an npz.")
    changes: dict[str, Any] = parse_overrides(overrides or []) | {"data.root": str(folder)}
    data_keys = {key: value for key, value in changes.items() if key.startswith("data.") and key != "data.dimensions"}
    spec = load_config(config or "folder/cde6", changes if config else data_keys | {"data.kind": "masks"}).data
    try:
        if config is None:
            dimensions = changes.get("model.dimensions") or changes.get("data.dimensions")
            spec.dimensions = dimensions or guess_dimensions(spec)
            if task := changes.get("task"):
                classifies = task == "classification"
            else:
                classifies = (changes.get("data.kind") or guess_kind(spec)) == "classes"
            config = f"{spec.family}/{'cde4' if classifies else 'cde6'}"
        loaded = load_config(config, changes)
        survey, error = _survey(loaded)
    except InputError:
        unpaired = unpaired_layout(folder, spec.dimensions) if write else None
        if write and unpaired and unpaired.unpaired:
            print(f"{write} lists {write_cases(unpaired, write):,} files, to be paired by hand.", flush=True)
        raise
    print(f"{folder}, as {config} reads it for {loaded.task_name}\n\n{summary(survey)}", flush=True)
    if unused:
        for kind, names in survey.layout.unused.items():
            print(f"\nUnused, as {kind}s:", *names, sep="\n  ")
    if write:
        rows = write_cases(survey.layout, write)
        hint = " Clear its split column to have the splits drawn again." if survey.layout.drawn else ""
        print(f"\n{write} has {rows:,} rows. data.root={write} reads it.{hint}", flush=True)
    if survey.readable:
        save_png(contact_sheet(survey), out)
        print(f"\nThe contact sheet is {out}", flush=True)
    if error:
        raise error


def _survey(config: "Config") -> tuple["Survey", InputError | None]:
    """Returns the survey for the config's task, and the error that training would raise, if any."""
    from pdegcnn.common.plugins import load_files
    from pdegcnn.datasets.preprocessing.channels import channel_preference
    from pdegcnn.datasets.spec import FILE_KINDS
    from pdegcnn.datasets.survey.pipeline import survey_dataset

    if config.data.kind not in FILE_KINDS:
        raise InputError(f"data.kind={config.data.kind} is not read from image files, so there is nothing to show.")
    channels = channel_preference(config.model.in_channels, config.model.dimensions)
    if config.task is None:  # the tasks import Lightning, which is slow, so they are asked only about wrong targets
        with suppress(TargetError):
            survey = survey_dataset(config.data, preferred=channels)
            if not survey.layout.wrong_targets:
                return survey, survey.error

    from pdegcnn.data.folders import FolderData
    from pdegcnn.tasks.opening import open_task_data
    from pdegcnn.tasks.registry import find_task

    load_files(config.plugins)
    task = find_task(config.task_name)
    try:
        opened = open_task_data(task, config.data, channels)
    except InputError as error:
        with suppress(InputError):
            return survey_dataset(task.data_spec(config.data), preferred=channels), error
        raise
    assert isinstance(opened, FolderData)
    opened.survey.notes = opened.notes
    return opened.survey, None
