"""The definition of a task. Everything else in the package asks this class what is particular to one."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.cases import CaseFolder, CaseLabels
from pdegcnn.datasets.spec import FILE_KINDS, DataSpec
from pdegcnn.errors import InputError
from pdegcnn.models.spec import ModelSpec
from pdegcnn.tasks.activations import activate
from pdegcnn.tasks.display import EvaluatedCase, Example, to_rgb
from pdegcnn.tasks.prediction import Prediction, PredictionInput, channels_last
from pdegcnn.tasks.training import TrainingModule

# The keys of the `data` section that only some tasks use.
_PATCH_KEYS = {"patch_size", "patch_overhang", "patches_per_epoch"}
_IMAGE_KEYS = {"image_size", "images_per_epoch"}
_OPTIONAL_KEYS = {
    *("equal_classes", "rotation", "test_rotation", "noise"),
    *("label_values", "void", "palette", "fov", "patch_anywhere", "patch_overlap"),
}

# The default configs of `compare`, for 2D and for 3D: the PDE network, the G-CNN and the baseline.
_PER_PIXEL_CONFIGS = {
    2: ("folder/quick", "folder/gcnn", "folder/strided_unet"),
    3: ("volume/cde6", "volume/gcnn6", "volume/unet"),
}
_PER_IMAGE_CONFIGS = {
    2: ("folder/tuned_classes", "folder/gcnn_classes", "folder/unet_classes"),
    3: ("volume/cde4", "volume/gcnn4", "volume/cnn4"),
}


class Task(TrainingModule):
    """A LightningModule that also says how targets are read, scored, written and drawn.

    A new task sets `headline` (its main metric) and `higher_is_better`, and defines `read_target` and `score_case`.
    It sets `dense` if it has an output for each pixel. The rest defaults to regression. Those members that concern
    scoring are declared in evaluation.py, and docs/tasks.md lists them all.

    Args:
        network: any module from images to outputs.
        loss: a callable of (outputs, target), or a short name from `losses`.
        optimizer: a callable of the parameters, such as `partial(torch.optim.SGD, lr=0.1)`, or a name.
        scheduler: a callable of the optimiser, or a name.
        classes: their names. By default those of the DataModule, or else numbers.
        scores: to add to the final validation and test: our short names, functions or torchmetrics metrics.
        optim: any other keys of a config's `optim` section, such as `lr`, `interval` or `rates`.
    """

    losses = {"mse": functional.mse_loss, "l1": functional.l1_loss, "huber": functional.huber_loss}  # noqa: RUF012
    networks: ClassVar[Mapping[int, tuple[str, str, str]]]
    comparison_scores: ClassVar[Sequence[str]] = ()  # the scores that `compare` adds

    # The values of data.kind that the task takes, the default first. With "cases", `read_target` reads the targets.
    data_kinds: ClassVar[tuple[str, ...]] = ("cases",)
    data_keys: ClassVar[Sequence[str]] = ()  # those of the optional data keys that it uses
    data_module: ClassVar[type[CaseFolder]] = CaseFolder  # for data.kind=cases
    predicts_from_raw_pixels: ClassVar[bool] = False  # whether `predict` does its own preprocessing

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if getattr(cls, "networks", None) in (None, _PER_PIXEL_CONFIGS, _PER_IMAGE_CONFIGS):
            cls.networks = _PER_PIXEL_CONFIGS if cls.dense else _PER_IMAGE_CONFIGS

    # Data.

    @classmethod
    def describe_targets(cls, cases: Sequence[CaseLabels], facts: DatasetFacts) -> None:
        """Note in `facts` what follows from all cases together, such as the outputs' names in `facts.classes`."""

    @classmethod
    def read_target(cls, case: CaseLabels, facts: DatasetFacts) -> Any:
        """Return one case's target: a number or [outputs]; if the task is dense, [(D,) H, W(, outputs)].

        `case.pixels` is its label file as stored, and `case.cells` are its cells in a CSV. Raise `TargetError` if it
        has the wrong sort of label.
        """
        raise InputError(f"The task '{cls.name}' has no read_target, so it needs a data.module.")

    @classmethod
    def data_spec(cls, spec: DataSpec, trained: DatasetFacts | None = None) -> DataSpec:
        """Return the `data` section, with any data.kind for files replaced by this task's own.

        `trained` describes the training data, if trained weights are being evaluated.
        """
        if spec.kind in cls.data_kinds:
            return spec
        if spec.kind not in FILE_KINDS:
            raise InputError(f"data.kind={spec.kind} has no targets for {cls.name}. Set data.kind={cls.data_kinds[0]}.")
        return dataclasses.replace(spec, kind=cls.data_kinds[0])

    @classmethod
    def unused_keys(cls) -> list[str]:
        """Return the config keys that have no effect on this task."""
        unused = (_IMAGE_KEYS if cls.dense else _PATCH_KEYS) | _OPTIONAL_KEYS
        return [f"data.{key}" for key in sorted(unused - set(cls.data_keys))]

    def match_data(self, model: ModelSpec, data: DatasetFacts) -> None:
        """Prepare to score trained weights, whose facts are `self.facts`, on this data, or refuse it."""
        if data.target_channels != model.outputs:
            raise InputError(f"The weights have {model.outputs} outputs, but the targets have {data.target_channels}.")

    # The network.

    @classmethod
    def adapt_model(cls, model: ModelSpec, facts: DatasetFacts) -> None:
        """Give the network the outputs that this task needs for this data. `facts` is empty if there is no data."""
        if model.dense != cls.dense:
            model.dense_output = cls.dense
        model.out_channels = cls.count_outputs(model, facts)

    @classmethod
    def count_outputs(cls, model: ModelSpec, facts: DatasetFacts) -> int | None:
        return facts.target_channels or model.out_channels or 1

    # Predictions.

    @classmethod
    def predict(cls, request: PredictionInput) -> Prediction:
        """Return the prediction for one image: a file of floats if the task is dense, and else a line of a CSV."""
        values = activate(request.outputs(), cls.activation)[0]
        if cls.dense:
            return Prediction(channels_last(values), files={"": channels_last(values)})
        row = {name: round(value, 6) for name, value in _by_name(values, request.facts).items()}
        return Prediction(values.item() if len(values) == 1 else values.numpy(), row)

    @classmethod
    def file_suffixes(cls, facts: DatasetFacts) -> list[str]:
        """Return the suffixes of the extra files that `predict` may write, such as "_overlay"."""
        return []

    @classmethod
    def show(cls, case: EvaluatedCase, facts: DatasetFacts) -> Example:
        """Return a case, its target and its prediction as pictures or text, for `compare`'s report and for W&B."""
        values = activate(case.output[None], cls.activation)[0]
        target = case.target.reshape(values.shape)
        if cls.dense:
            low, high = float(target.min()), float(target.max())
            return Example(to_rgb(case.image), to_rgb(target, low, high), to_rgb(values, low, high))
        label, predicted = (
            ", ".join(f"{name} {value:.3g}" for name, value in _by_name(each, facts).items())
            for each in (target, values)
        )
        return Example(to_rgb(case.image), label, predicted)

    def wandb_media(self, cases: Sequence[EvaluatedCase]) -> dict[str, Any]:
        """Return what W&B shows of a finished run, given a few cases of the split that was scored last."""
        import wandb

        pictures, captions = [], []
        for case in cases:
            image, label, predicted, _ = self.show(case, self.facts)
            if isinstance(label, str) or isinstance(predicted, str):
                pictures.append(image)
                captions.append(f"{case.name}. Target: {label}. Predicted: {predicted}.")
            else:
                pictures.append(np.hstack((image, predicted, label)))
                captions.append(f"{case.name}: input, prediction, target")
        height, width = np.max([picture.shape[:2] for picture in pictures], 0)
        images = []
        for picture, caption in zip(pictures, captions, strict=True):
            # W&B draws a list of images as if all had the size of the first.
            padded = np.pad(picture, ((0, height - picture.shape[0]), (0, width - picture.shape[1]), (0, 0)))
            images.append(wandb.Image(np.uint8(np.round(padded * 255)), caption=caption))
        return {"predictions": images}


def _by_name(values: Tensor, facts: DatasetFacts) -> dict[str, float]:
    default = ["value"] if len(values) == 1 else [f"value{number}" for number in range(len(values))]
    names = facts.classes if len(facts.classes) == len(values) else default
    return dict(zip(names, values.to(torch.float64).tolist(), strict=True))
