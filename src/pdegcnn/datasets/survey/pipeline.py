"""The steps of a survey: find the cases, read every file, decide the preprocessing and labels, and split."""

import dataclasses
from collections import Counter
from pathlib import Path

from pdegcnn.datasets.cases import Layout
from pdegcnn.datasets.files.listing import fold
from pdegcnn.datasets.labels.decide import listed
from pdegcnn.datasets.labels.merging import MaskReader
from pdegcnn.datasets.layouts.class_names import name_classes, number_classes
from pdegcnn.datasets.layouts.find import find_layout
from pdegcnn.datasets.preprocessing.channels import convertible, mismatch, parse_channels
from pdegcnn.datasets.preprocessing.reader import decide_reader
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.splitting.groups import identifying_columns
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.datasets.survey.label_loss import check_label_loss
from pdegcnn.datasets.survey.masks import decide_masks
from pdegcnn.datasets.survey.orientation import guess_exif, mismatches
from pdegcnn.datasets.survey.scan import Measure, scan
from pdegcnn.datasets.survey.splits import decide_splits
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.datasets.survey.warnings import warnings_on
from pdegcnn.errors import InputError, TargetError

_UNUSABLE = "These files cannot be used"
_UNPAIRED = (
    "Files cannot be paired by name, as in images/a.png and masks/a.png or a_mask.png. data.images and data.labels "
    "name their folders. Or correct the table that `pdegcnn data FOLDER --write set.csv` writes, and make it data.root"
)
_OBJECTS = ". If each object has a mask of its own, give it a column label:object with cells such as masks/a_*.png"


def survey_dataset(
    spec: DataSpec,
    known: StoredPreprocessing | None = None,
    preferred: int | None = None,
    measure: Measure | None = None,
) -> Survey:
    """Surveys the dataset that `spec` names. Most problems are collected for `Survey.check` to raise.

    `known` is what an earlier run has settled, `preferred` a number of channels to convert to if possible, and
    `measure` a function whose result is kept for each image.
    """
    known = known or StoredPreprocessing()
    layout = find_layout(spec, known.rules)
    if spec.kind == "cases":
        _choose_target_columns(layout, spec)
    reader = MaskReader(spec.dimensions, not known.rules.ignore_inverting_lut, spec.geometry == "ignore")
    reader.codes, reader.class_lists = number_classes(layout, spec, known.labels)
    if spec.label_values is None and known.labels is None:
        spec = dataclasses.replace(spec, **{k: v for k, v in layout.keys.items() if getattr(spec, k) is None})
    stored_channels = known.reader.channels if known.reader else None
    picked = stored_channels if spec.channels is None else parse_channels(spec.channels)
    scanned = scan(layout, picked or preferred, measure, reader, spec.kind)
    problems = {_layout_heading(layout, spec): layout.problems, _UNUSABLE: scanned.problems, "": []}
    survey = Survey(layout, scanned.files, layout.notes, problems, mask_reader=reader)
    survey.keep_in_training = known.keep_in_training
    try:
        if scanned.files:
            _decide_images(survey, spec, known, preferred)
        if counts := {case: file.stats for case, file in scanned.files.items() if file.stats}:
            survey.masks = decide_masks(counts, survey.mask, scanned.clean_values, spec, known, survey.notes)
            if known.labels is None and spec.class_names is None:
                name_classes(survey.masks.labels, layout)
            if known.reader is None:
                check_label_loss(survey, choose_grid=spec.spacing is None)
        decide_splits(survey, spec, known)
        if known.reader is None and "train" in layout.splits and not any(survey.problems.values()):
            survey.notes += warnings_on(survey)
    except InputError as error:
        survey.problems[""].append(str(error))
        layout.wrong_targets |= isinstance(error, TargetError)
    return survey


def _layout_heading(layout: Layout, spec: DataSpec) -> str:
    """Returns the heading above the problems that were met while finding the cases."""
    if Path(spec.root or "").is_file() or layout.columns:
        return "These rows cannot be used"
    if spec.kind == "classes":
        return "These images have no class"
    unpaired = Counter(role for _, files in layout.unpaired for role in files)
    if spec.kind != "cases" and unpaired["label"] > unpaired["image"] > 0:
        return _UNPAIRED + _OBJECTS
    return _UNPAIRED


def _choose_target_columns(layout: Layout, spec: DataSpec) -> None:
    """Takes the columns that data.columns.label names, or else all but those of ids, groups and folds."""
    named = {fold(str(name)) for name in listed((spec.columns or {}).get("label", []))}
    layout.target_columns = [heading for heading in layout.columns if fold(heading) in named]
    if not layout.target_columns:
        layout.target_columns = list(layout.columns)  # so that a column "lesion" of 0 and 1 is not taken for groups
        identifying = identifying_columns(layout, spec.groups)
        layout.target_columns = [heading for heading in layout.columns if heading not in identifying]


def _decide_images(survey: Survey, spec: DataSpec, known: StoredPreprocessing, preferred: int | None) -> None:
    """Decides the preprocessing, and turns the cases that do not fit it into problems."""
    headers = {survey.layout.id_of(case): file.header for case, file in survey.files.items()}
    reader = survey.reader = decide_reader(headers, spec, known.reader, preferred, survey.notes, known.rules)
    reader.exif = spec.exif or guess_exif(survey.files, survey.layout.root, reader.exif, survey.notes)
    for case, file in list(survey.files.items()):
        problems = mismatches(case, file, reader.exif)
        if not convertible(file.header.channels, file.header.alpha, reader.channels):
            problems.append(f"{case.image} {mismatch(file.header.channels, reader.channels)}")
        try:
            reader.check_geometry(file.header.grid, case.image)
            reader.isotropic_size(file.header.grid if spec.kind != "classes" else None, case.image)
        except InputError as error:
            problems.append(str(error))
        if problems:
            survey.problems[_UNUSABLE] += problems
            del survey.files[case]
