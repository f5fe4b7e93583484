"""The result of a survey: a dataset's cases by split, how to read them, and notes for the user."""

import dataclasses
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.datasets.cases import Case, CaseId, Layout
from pdegcnn.datasets.files.listing import relative
from pdegcnn.datasets.files.raster import Raster, unstacked
from pdegcnn.datasets.labels.class_balance import class_pixels
from pdegcnn.datasets.labels.label_map import VOID
from pdegcnn.datasets.labels.masks import Mask, inside
from pdegcnn.datasets.labels.merging import MaskReader
from pdegcnn.datasets.layouts.multi_file import channel_names
from pdegcnn.datasets.layouts.table import is_binary
from pdegcnn.datasets.preprocessing.channels import width
from pdegcnn.datasets.preprocessing.intensity import WHOLE
from pdegcnn.datasets.preprocessing.reader import Reader, decode_channels
from pdegcnn.datasets.splitting.stored_split import StoredSplit
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.datasets.survey.masks import Masks
from pdegcnn.datasets.survey.scan import Scanned, Shape
from pdegcnn.errors import InputError, TargetError, refuse_all


@dataclass
class Survey:
    layout: Layout
    files: dict[Case, Scanned]
    notes: list[str]
    problems: dict[str, list[str]]  # by heading
    reader: Reader = field(default_factory=lambda: Reader(0))  # with no channels until it is decided
    masks: Masks | None = None
    mask_reader: MaskReader = field(default_factory=MaskReader)
    resampled: dict[Case, Counter[int]] = field(default_factory=dict)  # class → voxels, for resampled volumes
    kept: dict[int, float] = field(default_factory=dict)  # class → the share that resampling and overlaps leave
    own: bool = False  # whether this is the data that the known run was trained on
    identity: str = ""  # a digest of its images, its labels and how they are split, which all folds share
    keep_in_training: frozenset[str] = frozenset()  # as in StoredPreprocessing

    def check(self) -> "Survey":
        """Raises one error that lists all problems, so that they can be mended in one go."""
        if error := self.error:
            raise error
        return self

    @property
    def error(self) -> InputError | None:
        """What `check` raises, if there are problems."""
        messages = []
        for heading, problems in self.problems.items():
            try:
                refuse_all(heading, problems)
            except InputError as error:
                messages.append(str(error) if heading else "\n".join(problems))
        error_type = TargetError if self.layout.wrong_targets else InputError
        return error_type("\n".join(messages)) if messages else None

    @property
    def readable(self) -> bool:
        return bool(self.files) and self.reader.channels != 0

    @property
    def classes(self) -> list[str]:
        if self.masks:
            return self.masks.labels.names
        return sorted({case.category for case in self.layout.cases if case.category})

    @property
    def facts(self) -> DatasetFacts:
        """What the weights store about this dataset."""
        multi_file = [case.images for case in self.files if case.more]
        return DatasetFacts(
            classes=self.classes,
            regions=self._regions,
            reading=self.reader.as_json(),
            dataset_rules=self.reader.rules.changed(),
            labels=self.masks.labels.as_json() if self.masks else None,
            channel_files=bool(multi_file),
            channel_names=channel_names(multi_file) if multi_file else [],
        )

    @property
    def _regions(self) -> dict[str, list[int]]:
        """nnU-Net's regions as class indices, but for those that keys made background or a class."""
        table = self.masks.labels.table if self.masks else {}
        found = {name: sorted({table.get(v, 0) for v in values}) for name, values in self.layout.regions.items()}
        return {name: numbers for name, numbers in found.items() if numbers[0] > 0 and name not in self.classes}

    @property
    def memory(self) -> StoredSplit:
        """The digest of each image, by split and name."""
        return {
            split: {self._recorded_name(case): self.files[case].digest for case in cases}
            for split, cases in self.layout.splits.items()
        }

    @property
    def record(self) -> DataRecord:
        """What a run's data.json stores."""
        labels = {self._recorded_name(c): c.category or self.files[c].label_digest for c in self.layout.cases}
        return DataRecord(self.facts, self.notes, self.memory, labels, sorted(self.keep_in_training))

    def _recorded_name(self, case: Case) -> str:
        return self.layout.id_of(case) if self.reader.rules.record_case_ids else relative(case.image, self.layout.root)

    @cached_property
    def classes_shown(self) -> dict[Case, list[str]]:
        """For each case, the foreground classes in its mask, or else its cells of 0 and 1 as "heading=cell"."""
        if self.masks:
            labels, counts = self.masks.labels, self.masks.counts
            return {c: [labels.names[n] for n in class_pixels(labels, [counts[c]]) if n > 0] for c in self.files}
        columns = {heading: self.layout.columns[heading] for heading in self.layout.target_columns}
        binary = {heading: cells for heading, cells in columns.items() if is_binary(cells.values())}
        if not binary:
            return {}
        return {case: [f"{name}={cells[case]}" for name, cells in binary.items() if cells[case]] for case in self.files}

    def case_id(self, case: Case) -> CaseId:
        """Returns how tables of scores identify the case."""
        return CaseId(self.layout.id_of(case), self.layout.group_of(case), self.files[case].digest)

    def pixels_of(self, case: Case) -> Counter[int]:
        """Returns the case's number of pixels of each class index, after any resampling."""
        assert self.masks is not None
        return self.resampled.get(case) or class_pixels(self.masks.labels, [self.masks.counts[case]])

    def cases_by_class(self, cases: list[Case]) -> dict[int, list[int]]:
        """Returns, for each foreground class, the indices of those among `cases` that show it."""
        assert self.masks is not None
        found = defaultdict(list)
        for index, case in enumerate(cases):
            for number in class_pixels(self.masks.labels, [self.masks.counts[case]]).keys() - {0, VOID}:
                found[number].append(index)
        return dict(sorted(found.items()))

    def isotropic_size(self, case: Case) -> tuple[int, ...]:
        """Returns an image's size, or a volume's after resampling to isotropic voxels."""
        header = self.files[case].header
        return self.reader.isotropic_size(header.grid, case.image) or header.size

    def bytes_of(self, case: Case) -> int:
        """Returns the memory that the case's sample takes. A target image counts as float32."""
        header = self.files[case].header
        kind, size = header.extent.kind, self.isotropic_size(case)
        unchanged = kind in ("uint8", "uint16") and self.reader.levels.get(kind) == WHOLE[kind] and size == header.size
        depth = np.dtype(kind).itemsize if unchanged else 4
        if self.masks:
            label = 1 if self._is_binary else 2
        else:
            target = self.files[case].target
            label = 4 * target.channels if target else 0
        return math.prod(size) * (depth * width(self.reader.channels) + label + bool(case.fov))

    def cells(self, case: Case) -> dict[str, str]:
        """Returns the case's cells in a CSV or npz by heading, without those of files, splits, groups and ids."""
        return self.layout.cells(case)

    def target_raster(self, case: Case) -> Raster:
        """Decodes the case's label file with its values as stored, rotated like the image and on the image's grid."""
        if case.label is None:
            raise InputError(f"{case.image} has no target file (data.labels).")
        raster = self.mask_reader.raster(case.label, self.files[case].header.grid)
        pixels = self.reader.orient(raster.pixels, raster.orientation)
        alpha = None if raster.alpha is None else self.reader.orient(raster.alpha, raster.orientation)
        indices = None if raster.indices is None else self.reader.orient(raster.indices, raster.orientation)
        return dataclasses.replace(raster, pixels=pixels, alpha=alpha, indices=indices, orientation=1)

    def image(self, case: Case) -> np.ndarray:
        """Returns the preprocessed image [H, W, C], or the volume [D, H, W, C] before resampling."""
        return self.reader.pixels(decode_channels(case.images, self.reader.dimensions), case.image)[0]

    def mask(self, case: Case) -> Mask:
        return self.mask_reader.label(case, self.files[case].header.grid)

    def label(self, case: Case) -> np.ndarray:
        """Returns the class indices [H, W] or [D, H, W], before resampling."""
        assert self.masks is not None
        mask = self.mask(case)
        label = self.masks.labels.apply(mask, self.masks.clean_values if case in self.masks.degraded else None)
        return unstacked(self.reader.orient(label, mask.orientation), mask.grid)

    def spacing(self, case: Case) -> tuple[float, ...] | None:
        """Returns the case's pixel or voxel size in millimetres before resampling, if its file states one."""
        header = self.files[case].header
        return header.spacing and Shape(header.spacing, header.orientation).oriented(self.reader.exif)

    def sample(self, case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Returns the image [H, W, C], its class indices [H, W], and its field of view if it has one.

        The class indices are bool for two classes without void, and else int16. A volume has a depth axis first, and is
        not resampled yet.
        """
        image, missing = self.reader.pixels(decode_channels(case.images, self.reader.dimensions), case.image)
        label = self.label(case)
        if label.shape != image.shape[:-1]:
            raise InputError(f"{case.label} or {case.image} has changed its size since it was first read.")
        if missing is not None:
            label[missing] = VOID
        fov = self.mask_reader.file(case.fov, self.files[case].header.grid) if case.fov else None
        return (
            image,
            label > 0 if self._is_binary else label,
            unstacked(self.reader.orient(inside(fov), fov.orientation), fov.grid) if fov else None,
        )

    @cached_property
    def _is_binary(self) -> bool:
        assert self.masks is not None
        has_missing = any(file.header.extent.missing for file in self.files.values())
        void = class_pixels(self.masks.labels, list(self.masks.counts.values()))[VOID]
        return len(self.classes) == 2 and not has_missing and not void
