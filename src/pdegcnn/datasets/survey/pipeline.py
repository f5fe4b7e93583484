"""The steps of a survey: find the cases, read every file, decide the preprocessing and labels, and split."""

import dataclasses
from collections import Counter
from pathlib import Path

from pdegcnn.datasets.cases import Layout
from pdegcnn.datasets.files.listing import normalize_name
from pdegcnn.datasets.labels.decide import listed
from pdegcnn.datasets.labels.merging import MaskReader
from pdegcnn.datasets.layouts.class_names import assign_class_ids, name_classes
from pdegcnn.datasets.layouts.find import find_layout
from pdegcnn.datasets.preprocessing.channels import convertible, mismatch, parse_channels
from pdegcnn.datasets.preprocessing.reader import decide_reader
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.splitting.groups import identifying_columns
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.datasets.survey.label_loss import check_resampled_labels
from pdegcnn.datasets.survey.masks import decide_masks
from pdegcnn.datasets.survey.orientation import guess_exif, mismatches
from pdegcnn.datasets.survey.scan import Measure, scan
from pdegcnn.datasets.survey.splits import decide_splits
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.datasets.survey.warnings import dataset_warnings
from pdegcnn.errors import InputError, TargetError

_NO_HEADING = ""
_UNUSABLE = "These files cannot be used"
_UNPAIRED = (
    "Files cannot be paired by name, as in images/a.png and masks/a.png or a_mask.png. data.images and data.labels "
    "name their folders. Or run `pdegcnn data FOLDER --write set.csv`, correct it, and pass data.root=set.csv"
)
_OBJECTS = ". For one mask per object, give the CSV a column label:object, with cells such as masks/a_*.png"


def survey_dataset(
    spec: DataSpec,
    stored: StoredPreprocessing | None = None,
    preferred: int | None = None,
    measure: Measure | None = None,
) -> Survey:
    """Surveys the dataset that `spec` names. Most problems are collected for `Survey.check` to raise.

    `stored` is the preprocessing and split of an earlier run, if this one is to reuse them. `preferred` is a number of
    channels to convert images to if possible. `measure` computes a statistic that is kept for each image.
    """
    stored = stored or StoredPreprocessing()
    layout = find_layout(spec, stored.rules)
    if spec.kind == "cases":
        _choose_target_columns(layout, spec)
    is_new_run = stored.reader is None
    applies_inverting_lut = not stored.rules.ignore_inverting_lut  # `rules` differ for runs of earlier releases
    mask_reader = MaskReader(spec.dimensions, applies_inverting_lut, spec.geometry == "ignore")
    mask_reader.codes, mask_reader.class_lists = assign_class_ids(layout, spec, stored.labels)
    if spec.label_values is None and stored.labels is None:
        # The dataset's own description, such as a dataset.json, fills in the keys that the user has not set.
        defaults = {key: value for key, value in layout.keys.items() if getattr(spec, key) is None}
        spec = dataclasses.replace(spec, **defaults)
    stored_channels = stored.reader.channels if stored.reader else None
    selected_channels = stored_channels if spec.channels is None else parse_channels(spec.channels)
    scanned = scan(layout, selected_channels or preferred, measure, mask_reader, spec.kind)
    problems = {_layout_heading(layout, spec): layout.problems, _UNUSABLE: scanned.problems, _NO_HEADING: []}
    survey = Survey(layout, scanned.files, layout.notes, problems, mask_reader=mask_reader)
    survey.keep_in_training = stored.keep_in_training
    try:
        if scanned.files:
            _decide_images(survey, spec, stored, preferred)
        mask_stats = {case: file.stats for case, file in scanned.files.items() if file.stats}
        if mask_stats:  # which values are which class?
            survey.masks = decide_masks(mask_stats, survey.mask, scanned.clean_values, spec, stored, survey.notes)
            if stored.labels is None and spec.class_names is None:
                name_classes(survey.masks.labels, layout)
            if is_new_run:
                check_resampled_labels(survey, adjust_spacing=spec.spacing is None)
        decide_splits(survey, spec, stored)
        if is_new_run and "train" in layout.splits and not any(survey.problems.values()):
            survey.notes += dataset_warnings(survey)
    except InputError as error:
        survey.problems[_NO_HEADING].append(str(error))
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
    named = {normalize_name(str(name)) for name in listed((spec.columns or {}).get("label", []))}
    layout.target_columns = [heading for heading in layout.columns if normalize_name(heading) in named]
    if not layout.target_columns:
        layout.target_columns = list(layout.columns)  # `identifying_columns` takes no 0/1 target for a group
        identifying = identifying_columns(layout, spec.groups)
        layout.target_columns = [heading for heading in layout.columns if heading not in identifying]


def _decide_images(survey: Survey, spec: DataSpec, stored: StoredPreprocessing, preferred: int | None) -> None:
    """Decides the preprocessing, and turns the cases that do not fit it into problems."""
    headers = {survey.layout.id_of(case): file.header for case, file in survey.files.items()}
    reader = survey.reader = decide_reader(headers, spec, stored.reader, preferred, survey.notes, stored.rules)
    reader.exif = spec.exif or guess_exif(survey.files, survey.layout.root, reader.exif, survey.notes)
    for case, file in list(survey.files.items()):
        problems = mismatches(case, file, reader.exif)
        if not convertible(file.header.channels, file.header.alpha, reader.channels):
            problems.append(f"{case.image} {mismatch(file.header.channels, reader.channels)}")
        try:
            reader.check_geometry(file.header.grid, case.image)
            if spec.kind != "classes":
                reader.isotropic_size(file.header.grid, case.image)  # raises if it is too large to resample
        except InputError as error:
            problems.append(str(error))
        if problems:
            survey.problems[_UNUSABLE] += problems
            del survey.files[case]
