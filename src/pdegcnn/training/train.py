"""One run: check everything, train or resume, score, and write the record."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer, seed_everything

from pdegcnn import _machine, ops
from pdegcnn._console import notice
from pdegcnn._files import write_json
from pdegcnn._schema import flatten
from pdegcnn.config.spec import Config
from pdegcnn.config.trainers import check_settings, make_trainer
from pdegcnn.data.base import Data
from pdegcnn.data.catalog import open_data
from pdegcnn.errors import InputError
from pdegcnn.layers.plugins import load_files
from pdegcnn.models.census import count_parameters, parameters_by_type
from pdegcnn.models.networks import Network, assemble, check_runs
from pdegcnn.models.weights import save_weights
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.classification import Classification
from pdegcnn.tasks.segmentation import Segmentation
from pdegcnn.training.callbacks import Journal, ProgressBar, SeedEachEpoch
from pdegcnn.training.folder import RESULT_VERSION, RunFolder, exclusive
from pdegcnn.training.media import log_outcome
from pdegcnn.training.tracking import Tracker


def prepare(config: Config, data: Data | None = None) -> tuple[Network, Data]:
    """Build the network and open the data, refusing whatever would fail later. The data sets model.classes."""
    check_settings(config.trainer)
    load_files(config.plugins)
    assemble(config.model)  # its mistakes are found faster than the data is read
    data = data or open_data(config.data, config.model.in_channels, config.seed)
    if "train" not in data.splits:
        raise InputError(f"data.root={config.data.root} has no training images.")
    if "classes" in data.facts:
        if len(data.facts["classes"]) < 2:
            raise InputError(f"data.root={config.data.root} has only the class {data.facts['classes'][0]}.")
        config.model.classes = len(data.facts["classes"])
    seed_everything(config.seed, verbose=False)
    network = assemble(config.model)
    check_runs(network, data.splits["train"].batch([0], 0)["image"].shape[-1])
    return network, data


def train(config: Config) -> tuple[RunFolder, dict[str, Any]] | None:
    """Return the run's folder and result, or None on all ranks but the first. A finished run is only read."""
    network, data = prepare(config)
    folder = RunFolder.of(config)
    tracker = Tracker(config.wandb, folder.path)
    progress = config.trainer.get("enable_progress_bar") is not False
    bar = progress and sys.stdout.isatty()  # it would flood a log, which gets a line for each epoch
    journal = Journal(folder, tracker.log, echo=progress and not bar)
    callbacks: list[Callback] = [SeedEachEpoch(config.seed), journal]
    if bar:
        callbacks.append(ProgressBar(journal))
    settings = config.trainer | {"max_epochs": config.epochs, "enable_progress_bar": bar}
    trainer = make_trainer(settings, callbacks, folder.path)
    task = (Segmentation if config.model.task == "segmentation" else Classification)(network, config.schedule)
    backend = ops.backend(trainer.strategy.root_device)

    first = trainer.is_global_zero
    with exclusive(folder.path) if first else nullcontext():
        if first:
            folder.check_fits(config)
        if folder.result.exists():
            notice(f"{folder.path} is already finished, and is left as it is. Choose another out= to train again.")
            return (folder, folder.read_result()) if first else None
        resume = folder.checkpoint if folder.checkpoint.exists() else None
        try:
            if first:
                folder.write_config(config)
                verb = "Resuming" if resume else "Training"
                notice(f"{verb} {config.name} ({count_parameters(network):,} parameters) in {folder.path}")
                for note in data.notes:
                    notice(note)
                tracker.start(folder.path.name, config.name, "train", flatten(config.as_dict()))
            trainer.fit(task, datamodule=data, ckpt_path=resume)
            scores = _score(trainer, task, data, config.test)
            if not first:
                return None
            result = _record(config, network, data, trainer, journal) | {"backend": backend} | scores
            journal.write_csv()
            save_weights(folder.weights, network, data.facts | {"data": config.data.kind})
            write_json(folder.result, result)
            tracker.use(lambda run: log_outcome(run, result, task, data, folder.weights))
        finally:
            tracker.finish(failed=not folder.result.exists())
    return folder, result


def _score(trainer: Trainer, task: Task, data: Data, test: bool) -> dict[str, Any]:
    """With the last epoch's weights: the scores select nothing."""
    scores: dict[str, Any] = {"validation": None, "test": None, "inference_seconds": None}
    if "validation" in data.splits:
        trainer.validate(task, datamodule=data, verbose=False)
        scores["validation"] = task.scores
    if test and "test" in data.splits:
        trainer.test(task, datamodule=data, verbose=False)
        scores |= {"test": task.scores, "inference_seconds": round(task.seconds, 3)}
    return scores


def _record(config: Config, network: Network, data: Data, trainer: Trainer, journal: Journal) -> dict[str, Any]:
    shared = config.as_dict() | {"out": None, "plugins": [Path(path).name for path in config.plugins]}
    shared["data"]["root"] = config.data.root and Path(config.data.root).name  # a record is for sharing: no paths
    return {
        "format_version": RESULT_VERSION,
        "name": config.name,
        "task": config.model.task,
        "seed": config.seed,
        "parameters": count_parameters(network),
        "parameters_by_type": parameters_by_type(network),
        "epochs": len(journal.rows),
        "seconds": round(sum(row["seconds"] for row in journal.rows), 1),
        "versions": _machine.versions(),
        "hardware": _machine.hardware(trainer.strategy.root_device) | {"processes": trainer.world_size},
        "notes": data.notes,
        "config": shared,
        "history": journal.rows,
    }
