"""One run: check everything, train or resume, score, and write the record."""

import os
import sys
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import ProgressBar as AnyProgressBar

from pdegcnn import ops
from pdegcnn.common import machine
from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json
from pdegcnn.common.locks import exclusive
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.common.schema import flatten
from pdegcnn.config.cluster import must_start_ranks
from pdegcnn.config.spec import Config
from pdegcnn.config.trainers import make_trainer
from pdegcnn.datasets.notes import WARNING
from pdegcnn.inference.scoring import score_test
from pdegcnn.models.parameter_counts import count_parameters
from pdegcnn.models.transfer import start_from
from pdegcnn.models.weights import save_weights
from pdegcnn.scores.table import case_rows, write_cases
from pdegcnn.training import record
from pdegcnn.training.callbacks import KeepBest, Paused, ProgressBar, ResumeExactly, TimeLimit, ValidateAtLastStep
from pdegcnn.training.dry_run import check_plan
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.history import History
from pdegcnn.training.media import log_outcome
from pdegcnn.training.parts import build_parts, data_module
from pdegcnn.training.plan import Plan, make_plan
from pdegcnn.training.ranks import run_ranks
from pdegcnn.training.stored_data import check_same_files, record_data
from pdegcnn.training.tracking import Tracker


class Outcome(NamedTuple):
    folder: RunFolder
    result: dict[str, Any] | None  # None if the run was paused, and on all ranks but the first


@preserve_process_state()
def train(asked: Config) -> Outcome:
    """A finished run is only read."""
    plan = make_plan(asked)
    config, folder = plan.config, plan.folder
    check_plan(plan)
    folder.check_fits(config)
    check_same_files(plan.data, folder)
    if folder.result.exists():
        return _report_finished(plan)
    if must_start_ranks(config.trainer):
        del plan  # each rank has its own
        run_ranks(config, folder.path)
        return Outcome(folder, folder.read_result() if folder.result.exists() else None)

    training = _Training(plan)
    with exclusive(folder.path) if training.trainer.is_global_zero else nullcontext():
        folder.check_fits(config)  # again, now that nobody else can write
        return _report_finished(plan) if folder.result.exists() else Outcome(folder, training.run())


def _report_finished(plan: Plan) -> Outcome:
    config, folder, result = plan.config, plan.folder, plan.folder.read_result()
    for warning in (note for note in plan.data.notes if note.startswith(WARNING)):
        notice(warning)
    notice(
        f"{folder.path} is already finished, and is left as it is. "
        "Choose another out= to train again, and add weights=THAT_FOLDER to go on from it."
    )
    if "WANDB_SWEEP_ID" in os.environ:  # the agent waits for a score
        tracker = Tracker(config.wandb, folder.path.parent)
        tracker.start(folder.path.name, config.name, "train", flatten(config.as_dict()))
        for row in (*result["history"], record.flat_scores(result) | {"epoch": result["epochs"]}):
            tracker.log(row)
        tracker.finish()
    return Outcome(folder, result)


class _Training:
    def __init__(self, plan: Plan) -> None:
        config, folder, parts = plan.config, plan.folder, build_parts(plan)
        self.plan, self.parts, self.module = plan, parts, data_module(plan)
        self.tracker, self.keeper = Tracker(config.wandb, folder.path), KeepBest()

        progress = config.trainer.get("enable_progress_bar") is not False
        callbacks: list[Callback] = [c for c in parts.callbacks if progress or not isinstance(c, AnyProgressBar)]
        own_bar = any(isinstance(callback, AnyProgressBar) for callback in callbacks)
        bar = progress and not own_bar and sys.stdout.isatty()  # it would flood a log, which gets a line an epoch
        self.journal = History(folder, self.tracker.log, echo=progress and not (bar or own_bar))
        callbacks = [ResumeExactly(config.seed), *callbacks, self.journal]
        callbacks += [ProgressBar(self.journal)] * bar + [self.keeper] * (config.keep == "best")
        if config.steps and (config.trainer.get("check_val_every_n_epoch") or 1) <= config.epochs:
            callbacks.append(ValidateAtLastStep())
        if limit := config.trainer.get("max_time"):
            callbacks.insert(0, TimeLimit(limit))
        settings = config.trainer | plan.length.limits | {"enable_progress_bar": bar or own_bar}
        self.trainer = make_trainer(settings, callbacks, [self.journal.logger, *parts.loggers], folder.path)
        ops.backend(self.trainer.strategy.root_device)  # any build fails or ends before the run starts
        if config.weights and not folder.checkpoint.exists():
            self.journal.origin = start_from(parts.network, config.weights, plan.data.facts.classes)

    def run(self) -> dict[str, Any] | None:
        config, data, folder = self.plan.config, self.plan.data, self.plan.folder
        parts, trainer = self.parts, self.trainer
        resume, failed = folder.checkpoint if folder.checkpoint.exists() else None, True
        try:
            if trainer.is_global_zero:
                folder.write_config(config)
                record_data(data, folder)
                self._announce(bool(resume))
                self.tracker.start(folder.path.name, config.name, "train", flatten(config.as_dict()))
            self._call(trainer.fit, ckpt_path=resume)
            _show_profile(trainer, folder)
            description = record.describe(self.plan, parts, trainer, self.journal) | self._keep()
            scores, cases = self._score()
            scores["units"] = dict(parts.task.units)
            if not trainer.is_global_zero:
                return None
            result = description | scores
            if cases:
                write_cases(folder.cases, cases)
            self.journal.write_csv()
            facts = replace(data.facts, task=config.task_name, data=getattr(data, "kind", "module"))
            save_weights(folder.weights, parts.network, facts)
            write_json(folder.result, result)
            failed = False
            log_outcome(self.tracker, result, parts.task, data, folder.weights)
            return result
        except Paused as pause:
            failed = False
            if trainer.is_global_zero:
                notice(f"Paused {pause}. The run is not finished: the same command goes on with it.")
            return None
        finally:
            self.tracker.finish(failed)

    def _announce(self, resuming: bool) -> None:
        device, processes = self.trainer.strategy.root_device, self.trainer.world_size
        where = machine.hardware(device)["gpu"] or "the CPU"
        notice(
            f"{'Resuming' if resuming else 'Training'} {self.plan.config.name} "
            f"({count_parameters(self.parts.network):,} parameters) on {where}"
            f"{f', as {processes} processes,' * (processes > 1)} in {self.plan.folder.path}"
        )
        if (
            device.type == "cpu"
            and "accelerator" not in self.plan.config.trainer
            and (problem := machine.gpu_problem())
        ):
            notice(problem)
        for note in (*self.plan.data.notes, *(self.journal.origin or {}).get("notes", ())):
            notice(note)

    def _call(self, stage: Any, **options: Any) -> None:
        seed_everything(self.plan.config.seed, verbose=False)  # a DataModule may draw its split anew in every setup
        stage(self.parts.task, datamodule=self.module, **options)

    def _keep(self) -> dict[str, Any]:
        if not (best := self.keeper.best):
            return {"kept_epoch": len(self.journal.rows), "kept_by": None}
        self.parts.network.load_state_dict(best["state"])
        return {"kept_epoch": best["epoch"], "kept_by": f"validation/{self.parts.task.headline}"}

    def _score(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """For the record, and for each case."""
        task, data, cases = self.parts.task, self.plan.data, []
        scores: dict[str, Any] = {"validation": None, "test": None, "inference_seconds": None}
        if "validation" in data.splits:
            self._call(self.trainer.validate, verbose=False)
            scores["validation"] = task.scores
            cases += case_rows(data, "validation", task.cases)
        if self.plan.config.test and "test" in data.splits:
            scores["test"] = score_test(lambda: self._call(self.trainer.test, verbose=False), task, data)
            scores["inference_seconds"] = round(task.seconds, 3)
            cases += case_rows(data, "test", task.cases)
        return scores, cases


def _show_profile(trainer: Trainer, folder: RunFolder) -> None:
    reports = sorted((folder.path / "lightning").glob("fit-profile*.txt"))
    if reports and trainer.is_global_zero:
        print(reports[0].read_text(), flush=True)
