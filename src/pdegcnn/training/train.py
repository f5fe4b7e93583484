"""One run: check everything, train or resume, score, and write the result."""

import os
import sys
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.callbacks import ProgressBar as AnyProgressBar

from pdegcnn import ops
from pdegcnn.common import machine
from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json
from pdegcnn.common.locks import exclusive
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.config.cluster import must_start_ranks
from pdegcnn.config.spec import Config
from pdegcnn.config.trainers import make_trainer
from pdegcnn.datasets.notes import WARNING
from pdegcnn.errors import InputError
from pdegcnn.inference.scoring import score_test
from pdegcnn.models.parameter_counts import count_parameters
from pdegcnn.models.transfer import start_from
from pdegcnn.models.weights import read_weights, save_weights
from pdegcnn.scores.table import Row, case_rows, write_cases
from pdegcnn.training import record
from pdegcnn.training.callbacks import Paused, ProgressBar, ResumeExactly, TimeLimit, ValidateAtLastStep
from pdegcnn.training.dashboard import Dashboard, replay_for_agent
from pdegcnn.training.dry_run import check_plan
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.history import History
from pdegcnn.training.keeping import KeepBest, end_weight_averaging
from pdegcnn.training.parts import build_parts, data_module
from pdegcnn.training.plan import Plan, make_plan
from pdegcnn.training.provenance import Provenance, record_provenance
from pdegcnn.training.ranks import run_ranks
from pdegcnn.training.stored_data import record_data, source_record


class Outcome(NamedTuple):
    folder: RunFolder
    result: dict[str, Any] | None  # None if the run was paused, and on all ranks but the first


@preserve_process_state()
def train(asked: Config) -> Outcome:
    """Train and score a config's network, or resume its run. A finished run is only read."""
    plan = make_plan(asked)
    config, folder = plan.config, plan.folder
    check_plan(plan)
    plan.check_folder()
    if folder.finished:
        return _report_finished(plan)
    if note := plan.superseded_note():
        notice(note)
    if must_start_ranks(config.trainer):
        del plan  # each rank has its own
        run_ranks(config, folder.path)
        return Outcome(folder, folder.intact_result())

    training = _Training(plan)
    if not training.trainer.is_global_zero:
        return Outcome(folder, training.run())
    with exclusive(folder.path):
        plan.check_folder()  # again, now that no other process can write
        return _report_finished(plan) if folder.finished else Outcome(folder, training.run())


def _report_finished(plan: Plan) -> Outcome:
    folder = plan.folder
    folder.relabel(plan.config.label)
    result = folder.read_result()
    for note in (*plan.unused_key_warnings(), *plan.data.notes):
        if note.startswith(WARNING):
            notice(note)
    if plan.data_identity is None:
        notice("data.module has no `identity`, so it is not known whether its data has changed since this run.")
    notice(
        f"{folder.path} is already finished, and is left as it is. "
        "Choose another out= to train again, and add weights=THAT_FOLDER to go on from it."
    )
    if "WANDB_SWEEP_ID" in os.environ:
        replay_for_agent(plan.config, folder, result)
    return Outcome(folder, result)


class _Training:
    """The Trainer, callbacks and files of a run that is not finished."""

    def __init__(self, plan: Plan) -> None:
        config, folder = plan.config, plan.folder
        self.plan, self.parts, self.module = plan, build_parts(plan), data_module(plan)
        self.dashboard = Dashboard(config, folder, self.parts.task)
        self.history = History(folder, self.dashboard)
        self.keeper = None if config.keep == "last" else KeepBest(config.keep, self.parts.task)

        callbacks = self._callbacks()
        has_bar = any(isinstance(callback, AnyProgressBar) for callback in callbacks)
        self.history.print_epochs = not has_bar and config.trainer.get("enable_progress_bar") is not False
        settings = config.trainer | plan.length.limits | {"enable_progress_bar": has_bar}
        self.trainer = make_trainer(settings, callbacks, [self.history.logger, *self.parts.loggers], folder.path)
        ops.backend(self.trainer.strategy.root_device)  # so that the kernels are built before the run starts
        self.fallback = record.fallback(config, self.trainer.strategy.root_device)

        # Read before any rank writes to the folder.
        self.begun, self.damage, self.stored_result = folder.begun, folder.damage, folder.intact_result()
        self.checkpoint = folder.checkpoint if folder.checkpoint.exists() else None
        if self.begun and not self.checkpoint and not folder.weights.exists():
            raise InputError(f"{self.damage} The run has no checkpoint or weights to mend it. Choose another out=.")
        if config.weights and not self.begun:
            self.history.origin = start_from(self.parts.network, config.weights, plan.data.facts.classes)

    def _callbacks(self) -> list[Callback]:
        config = self.plan.config
        callbacks = [ResumeExactly(config.seed), *self.parts.callbacks, self.history]
        if config.trainer.get("enable_progress_bar") is False:
            callbacks = [callback for callback in callbacks if not isinstance(callback, AnyProgressBar)]
        elif sys.stdout.isatty() and not any(isinstance(callback, AnyProgressBar) for callback in callbacks):
            callbacks.append(ProgressBar(self.history))  # a log file gets a line an epoch instead
        if self.keeper:
            callbacks.append(self.keeper)
        if config.steps and (config.trainer.get("check_val_every_n_epoch") or 1) <= config.epochs:
            callbacks.append(ValidateAtLastStep())
        if limit := config.trainer.get("max_time"):
            callbacks.insert(0, TimeLimit(limit))
        return callbacks

    def run(self) -> dict[str, Any] | None:
        """Return the result, or None if the run was paused or this is not rank 0."""
        folder, is_first = self.plan.folder, self.trainer.is_global_zero
        if is_first and self.damage:
            notice(f"{self.damage} It is made again from the run's trained network.")
        if folder.weights.exists() and (self.stored_result or not self.checkpoint):
            return self._rescore()
        failed = True
        try:
            if is_first:
                self._begin()
            result = self._fit_and_score()
            failed = False
            if result and not self.damage:
                self.dashboard.log_result(result, self.plan.data)
            return result
        except Paused as pause:
            failed = False
            if is_first:
                notice(f"Paused {pause}. The run is not finished: the same command goes on with it.")
            return None
        finally:
            self.dashboard.finish(failed)

    def _begin(self) -> None:
        """Write what the run starts from, and tell the user."""
        plan, folder = self.plan, self.plan.folder
        folder.write_config(plan.config)
        record_data(plan.data, folder)
        if not self.begun or Provenance.read(folder.path) is None:
            record_provenance(folder.path, plan.code, plan.data_identity)

        where = machine.hardware(self.trainer.strategy.root_device)["gpu"] or "the CPU"
        if self.trainer.world_size > 1:
            where += f", as {self.trainer.world_size} processes,"
        notice(
            f"{'Resuming' if self.checkpoint else 'Training'} {plan.config.name} "
            f"({count_parameters(self.parts.network):,} parameters) on {where} in {folder.path}"
        )
        if self.fallback:
            notice(WARNING + self.fallback)
        for note in (*plan.unused_key_warnings(), *plan.data.notes, *(self.history.origin or {}).get("notes", ())):
            notice(note)
        if plan.config.weights and plan.config.data.root and not self.begun and not source_record(plan.config):
            notice(f"It is not known which images {plan.config.weights} was trained on, so some may be held out.")
        if not self.damage:  # W&B has the result already
            self.dashboard.start()

    def _fit_and_score(self) -> dict[str, Any] | None:
        plan, folder, parts = self.plan, self.plan.folder, self.parts
        self._call(self.trainer.fit, ckpt_path=self.checkpoint)
        self._print_profile()
        end_weight_averaging(self.trainer, parts.task)
        description = record.describe(plan, parts, self.trainer, self.history, self.fallback) | self._load_kept()
        scores, cases = self._score()
        if not self.trainer.is_global_zero:
            return None
        if cases:
            write_cases(folder.cases, cases)
        self.history.write_csv()
        facts = replace(plan.data.facts, task=plan.config.task_name, data=getattr(plan.data, "kind", "module"))
        save_weights(folder.weights, parts.network, facts)
        write_json(folder.result, description | scores)
        return description | scores

    def _rescore(self) -> dict[str, Any] | None:
        """Mend cases.csv or result.json by scoring the stored weights. A result.json that is whole is kept."""
        folder, result = self.plan.folder, self.stored_result
        self.parts.network.load_state_dict(read_weights(folder.weights).state, assign=True)  # in their own dtype
        if result is None:
            self.history.read_csv()
            description = record.describe(self.plan, self.parts, self.trainer, self.history, self.fallback)
        scores, cases = self._score()
        if not self.trainer.is_global_zero:
            return None
        if cases:
            write_cases(folder.cases, cases)
        if result is None:
            epochs = len(self.history.rows)
            result = description | scores | {"kept_epoch": None if self.keeper else epochs, "kept_by": None}
            result["notes"].append("result.json was made again from the weights. Its times are from metrics.csv.")
            write_json(folder.result, result)
        return result

    def _call(self, stage: Any, **options: Any) -> None:
        seed_everything(self.plan.config.seed, verbose=False)  # a DataModule may draw its split anew in every setup
        stage(self.parts.task, datamodule=self.module, **options)

    def _load_kept(self) -> dict[str, Any]:
        """Load the best epoch's weights if `keep` asks for them. Return which epoch is kept, and by which metric."""
        if self.keeper and self.keeper.best:
            self.parts.network.load_state_dict(self.keeper.best["state"])
            return {"kept_epoch": self.keeper.best["epoch"], "kept_by": f"validation/{self.keeper.metric}"}
        return {"kept_epoch": len(self.history.rows), "kept_by": None}

    def _score(self) -> tuple[dict[str, Any], list[Row]]:
        """Validate and test the network. Return the entries for result.json, and the rows of cases.csv."""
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
        return scores | {"units": dict(task.units), "cases": dict(Counter(case["split"] for case in cases))}, cases

    def _print_profile(self) -> None:
        reports = sorted((self.plan.folder.path / "lightning").glob("fit-profile*.txt"))
        if reports and self.trainer.is_global_zero:
            print(reports[0].read_text(), flush=True)
