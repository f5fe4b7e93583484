"""Says whether the rows of a section had an equal budget, going by what their runs recorded."""

from pdegcnn.common.schema import show
from pdegcnn.datasets.cases import group_by
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.reports.records import Record
from pdegcnn.reports.rows import Row
from pdegcnn.reports.sources import is_known

_EQUAL_TIMES = 1.25  # training times count as equal if the longest is at most this multiple of the shortest
_RECIPE = {
    "loss": ("loss",),
    "optimiser": ("optim.optimizer",),
    "schedule": ("optim.scheduler", "optim.gamma"),
    "learning rate": ("optim.lr",),
    "augmentation": ("data.augment",),
    "batches": ("data.batch_size", "data.patch_size", "data.image_size"),
}


def fairness(rows: list[Row]) -> str:
    """Return sentences that list what was equal for all rows, what was not, and what cannot be told."""
    findings = _data(rows) | _training_time(rows) | _steps(rows) | _recipe(rows)
    for words, key in (("hardware", "hardware"), ("software", "versions")):
        found = [record[key] or {} for row in rows for record in row.records]
        findings[words] = all(len({each[name] for each in found if name in each}) == 1 for name in set().union(*found))
    findings["parameters"] = len({row.first["parameters"] for row in rows}) == 1

    sentences = []
    for heading, wanted in (("Equal", True), ("Not equal", False), ("Not known to be equal", None)):
        if listed := [words for words, equal in findings.items() if equal is wanted]:
            sentences.append(f"{heading}: {', '.join(listed)}.")
    return " ".join(sentences)


def fallback_notes(rows: list[Row]) -> list[str]:
    """Return a note for each way in which runs fell back on slower code or hardware."""
    fallen = [(row.label, _fallback(record)) for row in rows for record in row.records if _fallback(record)]
    return [
        f"Runs of {list_in_words(dict.fromkeys(label for label, _ in found))} fell back. {sentence}"
        for sentence, found in group_by(fallen, lambda pair: pair[1]).items()
    ]


def times_compare(rows: list[Row]) -> bool:
    """Return whether the runs' times say how fast the networks are."""
    return not _shared_gpu(rows) and not fallback_notes(rows)


def data_is_known(rows: list[Row]) -> bool:
    return all(is_known(record) for row in rows for record in row.records)


def _fallback(record: Record) -> str | None:
    if record["fallback"]:
        return str(record["fallback"])
    return "They used the reference backend, and not the native kernels." if record["backend"] == "reference" else None


def _shared_gpu(rows: list[Row]) -> bool:
    return any(row.budget and row.budget.shared_gpu for row in rows)


def _data(rows: list[Row]) -> dict[str, bool | None]:
    if data_is_known(rows):
        return {"data and split": True}
    return {"data and split (not every run recorded what its data holds)": None}


def _training_time(rows: list[Row]) -> dict[str, bool | None]:
    if fallback_notes(rows):
        return {"training time (some runs fell back)": None}
    if _shared_gpu(rows):
        planned = {row.budget.seconds if row.budget else None for row in rows}
        if len(planned) > 1 or None in planned:
            return {"training time (the runs shared a GPU)": None}
        return {f"training time as measured on a GPU alone ({planned.pop():g} s; the runs then shared one)": True}
    seconds = [row.median("training_seconds") or 0 for row in rows]
    return {f"training time ({_span(seconds)} s)": max(seconds) <= _EQUAL_TIMES * min(seconds)}


def _steps(rows: list[Row]) -> dict[str, bool | None]:
    steps = [row.median("steps") or 0 for row in rows]
    return {f"steps ({_span(steps)})": max(steps) == min(steps)} if all(steps) else {}


def _recipe(rows: list[Row]) -> dict[str, bool | None]:
    findings: dict[str, bool | None] = {}
    searches = [row.budget.trials if row.budget else [] for row in rows]
    searched = sorted({key for trials in searches for trial in trials for key in trial.values})
    if searched:
        counts = [len(trials) for trials in searches]
        findings[f"trials of {list_in_words(searched)} on validation data ({_span(counts)})"] = len(set(counts)) == 1
    recipe = dict(_RECIPE)
    if any(row.settings["data.train_images"] for row in rows):
        recipe["training images"] = ("data.train_images",)
    for words, keys in recipe.items():
        if not set(keys) & set(searched):
            findings[words] = len({show([row.settings.get(key) for key in keys]) for row in rows}) == 1
    return findings


def _span(values: list[float] | list[int]) -> str:
    low, high = (f"{value:,.0f}" if value >= 10 else f"{value:.2g}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"
