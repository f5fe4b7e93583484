"""Applies trained networks to images. The task says what a prediction is."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdegcnn.common.console import notice
from pdegcnn.datasets.files.nifti import as_stored
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.datasets.preprocessing.unlabelled import Read
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError, RunError, is_out_of_memory, summarize
from pdegcnn.inference.ensemble import Ensemble
from pdegcnn.inference.inputs import as_raster, preprocess, reading_keys
from pdegcnn.inference.runs import LoadedRun
from pdegcnn.tasks.activations import check_threshold
from pdegcnn.tasks.prediction import Options, Prediction, PredictionInput


class Predictor:
    def __init__(
        self, runs: Sequence[LoadedRun], scale: str, mirror: bool, device: torch.device, options: Options
    ) -> None:
        self.ensemble, self.device = Ensemble(runs, scale, mirror).to(device), device
        self.trained, self.task, self.options = runs[0].trained, self.ensemble.task, options
        check_threshold(options.threshold, self.task.activation, self.trained.network.spec.outputs)

    def predict(
        self, name: object, raster: Raster, preprocessed: Read | None, keys: DataSpec, suffix: str | None = None
    ) -> Prediction:
        """`suffix` is that of the files to be written, if any are wanted."""

        def network(images: Tensor, size: Sequence[int] | None = None) -> Tensor:
            if None in self.ensemble.factors(images[0]):
                notice(f"{name} shows no round field of view, so it is not rescaled. --scale sets a factor.")
            try:
                return self.ensemble(images.to(self.device), size).cpu()
            except (ValueError, RuntimeError) as error:
                if is_out_of_memory(error):
                    raise
                raise InputError(f"The network fails on {name}. {summarize(error)}") from None

        model, facts = self.trained.network.spec, self.trained.facts
        request = PredictionInput(str(name), raster, preprocessed, network, model, facts, keys, self.options, suffix)
        try:
            return self.task.predict(request)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            remedy = "Use --device cpu" if self.device.type != "cpu" else "Cut it into parts"
            raise RunError(f"There is not enough memory for {name}. {remedy}, or shrink it with --scale 0.5.") from None

    def one(self, given: Any, overrides: Iterable[Any] = ()) -> Any:
        """Return what `pdegcnn.predict` returns, for a file, an array or a tensor."""
        keys = reading_keys(self.trained, overrides)
        name, raster = as_raster(self.trained, given)
        preprocessed = None if self.task.predicts_from_raw_pixels else preprocess(self.trained, name, raster, keys)
        value = self.predict(name, raster, preprocessed, keys).value
        return np.ascontiguousarray(as_stored(value, raster.grid)) if self.task.dense and raster.grid else value
