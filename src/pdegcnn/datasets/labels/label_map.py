"""The label map, which turns a mask's values into class indices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdegcnn.datasets.labels.lossy_masks import nearest
from pdegcnn.datasets.labels.masks import Mask, distinct
from pdegcnn.datasets.labels.values import NO_DATA, format_value, parse

VOID, _UNKNOWN = -1, -2
REST = "rest"  # in data.label_values, every value that is not named


@dataclass
class Labels:
    classes: list[list[int]]  # the codes of each class, background first
    void: list[int] = field(default_factory=list)
    rest: int | None = None  # the class of all other values; without one, each goes to the nearest
    names: list[str] = field(default_factory=list)
    by_index: bool = False  # whether a palette's indices count, and not its colours
    indices: dict[int, int] = field(default_factory=dict)  # code → index, if the masks share a palette

    @property
    def table(self) -> dict[int, int]:
        """The class index of each code."""
        known = {code: number for number, codes in enumerate(self.classes) for code in codes}
        return known | dict.fromkeys(self.void, VOID)

    def classify(self, codes: np.ndarray, lossy: bool = False) -> np.ndarray:
        """Returns the class index of each of the codes [N]."""
        table = self.table
        found = np.array([table.get(code, _UNKNOWN) for code in codes.tolist()], np.int16)
        found[codes == NO_DATA] = VOID
        unknown = found == _UNKNOWN
        if unknown.any():
            if self.rest is not None:
                found[unknown] = self.rest
            else:
                clean_values = [code for code in table if code != NO_DATA]
                found[unknown] = np.array([table[code] for code in clean_values])[
                    nearest(codes[unknown], clean_values, lossy)[0]
                ]
        return found

    def apply(self, mask: Mask, clean_values: list[int] | None = None) -> np.ndarray:
        """Returns a mask's class indices [H, W] as int16, after snapping its values to `clean_values` if given."""
        values, inverse, _ = distinct(mask.indices if self.by_index and mask.indices is not None else mask.codes)
        if clean_values:
            values = np.array(clean_values)[nearest(values, clean_values, mask.lossy)[0]]
        return self.classify(values)[inverse]

    def format_values(self, number: int) -> str:
        """Returns a class's values as they are written in data.label_values."""
        values = list(map(format_value, self.classes[number]))
        return "+".join([*values, REST] if number == self.rest else values)

    def as_json(self) -> dict[str, Any]:
        return {
            "values": [self.format_values(number) for number in range(len(self.classes))],
            "void": list(map(format_value, self.void)),
            "by_index": self.by_index,
            "indices": {format_value(code): index for code, index in self.indices.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], names: list[str]) -> "Labels":
        classes, rest = parse_classes(stored["values"], "labels")
        void = [parse(value, "labels") for value in stored["void"]]
        indices = {parse(value, "labels"): int(index) for value, index in stored["indices"].items()}
        return cls(classes, void, rest, names, bool(stored["by_index"]), indices)


def parse_classes(entries: list[Any], key: str) -> tuple[list[list[int]], int | None]:
    """Parses entries such as ["0", "1+2", "rest"] into each class's codes, and the class that has the rest."""
    parts = [[part.strip() for part in str(entry).split("+")] for entry in entries]
    rest = next((number for number, values in enumerate(parts) if REST in values), None)
    return [[parse(value, key) for value in values if value != REST] for values in parts], rest
