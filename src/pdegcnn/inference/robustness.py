"""Scores runs, each on its own held-out cases, under growing corruptions."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pdegcnn.common.console import notice
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.data.corrupted import CORRUPTIONS
from pdegcnn.errors import InputError, suggest
from pdegcnn.inference.evaluate import Evaluator
from pdegcnn.inference.runs import LoadedRun, by_network, find_runs
from pdegcnn.models.weights import load_trained
from pdegcnn.tasks.registry import find_task

CLEAN = "none"


class Measured(NamedTuple):
    network: str
    run: str
    split: str
    corruption: str
    level: float | None
    scores: dict[str, float]


@preserve_process_state()
def measure(
    source: str,
    under: Sequence[str],
    overrides: Mapping[str, Any],
    split: str | None = None,
    scale: str = "auto",
    plugins: Sequence[str | Path] = (),
) -> list[Measured]:
    """`under` has names of corruptions, each perhaps with levels, as in `blur=1,2`. Only rank 0 gets any rows."""
    networks = by_network(find_runs(source))
    runs = [
        (label, LoadedRun(each, load_trained(each, plugins))) for label, members in networks.items() for each in members
    ]
    specs = [run.trained.network.spec for _, run in runs]
    if len({(run.trained.facts.task, run.trained.network.spec.dimensions) for _, run in runs}) > 1:
        raise InputError(
            f"{source} has runs of different tasks or dimensions. Name some by a pattern: '{source}/NAME*'."
        )
    settings = list(dict.fromkeys(_settings(under, volumes=specs[0].dimensions == 3)))
    task = find_task(runs[0][1].trained.facts.task)
    if not under and task.dense and task.activation != "softmax":  # rotating would blur a target that is no mask
        settings = [(kind, level) for kind, level in settings if CORRUPTIONS[kind].change]

    rows, printed = [], set()
    for number, (label, run) in enumerate(runs, 1):
        wanted = split or (None if run.config.get("test", True) else "validation")  # test=false keeps the test unseen
        evaluator, name = Evaluator([run], overrides, wanted, scale), run.folder.name if run.config else run.source
        selection, is_first_rank = evaluator.selection, evaluator.trainer.is_global_zero
        images = len(selection.split)
        heading = f"[{number}/{len(runs)}] {name}: {selection.name} ({images} images), {1 + len(settings)} times"
        for note in (note for note in (*selection.data.notes, heading) if is_first_rank and note not in printed):
            notice(note)
        printed.update(selection.data.notes)
        rows.append(Measured(label, name, selection.name, CLEAN, None, evaluator.scores_on(selection.split)))
        for kind, level in settings:
            scores = evaluator.scores_on(CORRUPTIONS[kind].of(selection.split, level))
            rows.append(Measured(label, name, selection.name, kind, level, scores))
    return rows if is_first_rank else []


def _settings(under: Sequence[str], volumes: bool) -> Iterator[tuple[str, float]]:
    for text in under or [name for name, corruption in CORRUPTIONS.items() if corruption.volumes or not volumes]:
        name, _, given = text.partition("=")
        if name not in CORRUPTIONS:
            raise InputError(f"--under {text}: there is no such corruption. {suggest(name, CORRUPTIONS)}")
        corruption = CORRUPTIONS[name]
        if volumes and not corruption.volumes:
            raise InputError(f"--under {name} is for images, and not for volumes.")
        (low, high), usual = corruption.limits, corruption.levels
        try:
            levels = [float(level) for level in given.split(",")] if given else usual
        except ValueError:
            levels = []
        if not levels or not all(low <= level <= high for level in levels):
            raise InputError(
                f"--under {text}: levels are numbers from {low:g} to {high:g}, as in {name}={usual[0]},{usual[1]}."
            )
        yield from ((name, level) for level in sorted(levels, reverse=usual[0] > usual[-1]))
