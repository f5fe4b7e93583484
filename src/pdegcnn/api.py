"""The commands as functions. Each imports what it needs when called, so that importing them changes nothing."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pdegcnn.common.process_state import preserve_process_state


class Run(NamedTuple):
    folder: Path
    scores: dict[str, float]  # validation/NAME and test/NAME; none if trainer.max_time paused the run


def train(config: str | Path, *overrides: str | Mapping[str, Any]) -> Run:
    """Train and test one network, or resume its run, as `pdegcnn train` does.

    For example, `train("folder/pde", "data.root=FOLDER", {"seed": 1})`.
    """
    with preserve_process_state():
        from pdegcnn.config.loading import load_config, parse_overrides
        from pdegcnn.training import record, train

        folder, result = train.train(load_config(config, parse_overrides(overrides)))
        return Run(folder.path, record.flat_scores(result) if result else {})


def predict(
    source: str | Path | Sequence[str | Path],
    image: Any,
    *overrides: str | Mapping[str, Any],
    probabilities: bool = False,
    scale: str | float = "auto",
    mirror: bool = False,
    threshold: float | None = None,
    device: str = "auto",
    plugins: Iterable[str | Path] = (),
) -> Any:
    """Apply trained weights to one image, as `pdegcnn predict` does.

    Args:
        source: a run folder, a weights file or the name of bundled weights; or several, as a sweep or a list.
        image: a file, an array [H, W] or [H, W, C], or a tensor [C, H, W]. A volume's start [D, H, W].
        overrides: keys on how to read it, such as "data.white_level=4095". By default it is read as in training.
        probabilities: whether to return those, with any axis of classes last.
        scale, mirror, threshold, device, plugins: as the command's options.

    Returns:
        What the task predicts: a mask [H, W], of bool for two classes and else of class indices; a class's name; a list
        of labels; or a restored image in the input's units. For a NIfTI file, an array has its axes as nibabel does.
    """
    import warnings

    with warnings.catch_warnings():  # importing adds filters
        from pdegcnn.common.machine import pick_device
        from pdegcnn.inference.predict import Predictor
        from pdegcnn.inference.runs import load_runs
        from pdegcnn.tasks.prediction import Options

        options = Options(threshold, probabilities)
        predictor = Predictor(load_runs(source, plugins), str(scale), mirror, pick_device(device), options)
        return predictor.one(image, overrides)
