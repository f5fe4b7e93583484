"""Writes the records of made-up runs, without training anything."""

import copy
import csv
import functools
import itertools
import json
from pathlib import Path
from unittest import mock

import numpy as np
from support import succeed

from pdegcnn.config.merging import merge
from pdegcnn.config.spec import Config
from pdegcnn.scores.table import write_cases

_NUMBERS = itertools.count()
_DIRECTIONS = {"dice": True, "error": False, "hd95": False, "false_alarm": False, "auc": True, "psnr": True}


@functools.cache
def _defaults():
    return Config().as_dict()


def write_run(name, scores, keys=None, *, seed=0, split="test", first=0, pooled=None, **fields):
    """Write a run below runs/, and return its folder.

    `scores` has the columns of cases.csv for the cases `first`, `first` + 1 and so on; a plain list is their Dice.
    `pooled` are further metrics of the split, and `fields` go into result.json.
    """
    columns = scores if isinstance(scores, dict) else {"dice": scores}
    size = len(next(iter(columns.values())))
    numeric = {key: values for key, values in columns.items() if not isinstance(values[0], str)}
    means = {key: float(np.nanmean(values)) for key, values in numeric.items() if not np.isnan(values).all()}
    if "dice" in means:
        means = {**means, "dice": means["dice"] + 0.05, "dice_mean": means["dice"]}  # the pooled one is higher
    headline = fields.get("headline", next(iter(numeric)))
    config = merge(copy.deepcopy(_defaults()), {"name": name, "seed": seed, "data.kind": "masks", "data.root": "set"})
    record = {
        "format_version": 4,
        "name": name,
        "task": "segmentation",
        "headline": headline,
        "higher_is_better": _DIRECTIONS,
        "seed": seed,
        "parameters": 1000,
        "parameters_by_type": {"linear": 1000},
        "epochs": 2,
        "steps": 20,
        "seconds": 12.0,
        "training_seconds": 10.0,
        "inference_seconds": 3.5,
        "hardware": {"cpu": "Some CPU", "vectors": "AVX2", "threads": 2, "gpu": None},
        "backend": "cpu",
        "fallback": None,
        "data_identity": "same",
        "code": None,
        "unused_keys": [],
        "units": {},
        "cases": {split: size},
        "config": merge(config, keys or {}),
        "history": [{"epoch": epoch, "loss": 1 / epoch, f"validation/{headline}": 0.5} for epoch in (1, 2)],
        "validation": None,
        "test": None,
    }
    folder = Path("runs", f"run{next(_NUMBERS):05}")
    folder.mkdir(parents=True)
    (folder / "result.json").write_text(json.dumps(record | {split: means | (pooled or {})} | fields))
    cases = [{"split": split, "case": f"{first + n}.png", "group": f"{first + n}.png"} for n in range(size)]
    write_cases(folder / "cases.csv", [case | {k: v[n] for k, v in columns.items()} for n, case in enumerate(cases)])
    return folder


def write_networks(leads, seeds=3, **fields):
    """Write runs on 20 cases, whose Dice is ahead by the lead that is given for each name."""
    random = np.random.default_rng(0)
    cases, folders = random.uniform(0.5, 0.8, 20), {}
    for (name, lead), seed in itertools.product(leads.items(), range(seeds)):
        dice = cases + lead + random.normal(0, 0.01, 20) + random.normal(0, 0.005)
        folders[name, seed] = write_run(name, {"dice": dice, "hd95": 30 * (1 - dice)}, seed=seed, **fields)
    return folders


def without_figures():
    return mock.patch("pdegcnn.reports.report.make_plots", return_value=[])


def reported(*options):
    """Report on runs/ without its usual figures. Returns the output on one line, and report.csv by network."""
    with without_figures():
        printed = succeed("report", "runs", *options).out
    rows = csv.DictReader(Path("runs/report.csv").read_text("utf-8-sig").splitlines())
    return " ".join(printed.split()), {row["network"]: row for row in rows}
