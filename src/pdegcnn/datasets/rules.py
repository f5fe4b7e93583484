"""Switches for how a dataset is read and split. A new run has the defaults, and a stored run keeps its own."""

import dataclasses
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Rules:
    # Splitting
    split_by_groups: bool = True  # False draws each image alone, unless data.groups or data.folds is set
    balance_classes: bool = True  # give each drawn split its share of each class of the masks or target columns
    use_description_splits: bool = True  # the lists in a dataset.json
    use_preprocessed_folds: bool = True  # a splits_final.json in nnUNet_preprocessed
    record_case_ids: bool = True  # False names cases in data.json by their paths below data.root
    split_folders_held_out: str | None = None  # a pattern for the only split folders that training held out
    # Masks
    refuse_mixed_masks: bool = True  # False takes binary masks of 0/1 beside others of 0/255
    ignore_inverting_lut: bool = True  # False reads masks as ImageJ shows them
    join_numbered_masks: bool = True  # a_mask_1.png is added to a_mask.png
    use_segment_names: bool = True  # 3D Slicer's segments are classes by their names, and not by their values
    # Volumes
    use_sidecar_spacing: bool = True  # resample by the voxel size in nnU-Net's CASE.json
    refuse_time_series: bool = True  # unless data.time=depth
    check_dicom_geometry: bool = True  # refuse tilted series and localisers, and take a cine for a time series

    def changed(self) -> dict[str, Any]:
        """Returns the settings that differ from their defaults, which is how they are stored."""
        return {name: value for name, value in dataclasses.asdict(self).items() if value != getattr(Rules, name)}
