"""What a section's differences come to, in plain sentences."""

from collections.abc import Iterator

from pdegcnn.common.schema import show
from pdegcnn.datasets.notes import count
from pdegcnn.reports.intervals import Interval
from pdegcnn.reports.rows import BALANCED, Row
from pdegcnn.reports.titles import format_difference, format_score, goodness, score_title

_MOST_SENTENCES = 5
_EQUAL_TIMES = 1.25  # the most that the longest may be of the shortest
_RECIPE = {
    "loss": ("loss",),
    "optimiser": ("optim.optimizer",),
    "schedule": ("optim.scheduler", "optim.gamma"),
    "rate": ("optim.lr",),
    "augmentation": ("data.augment",),
    "batches": ("data.batch_size", "data.patch_size", "data.image_size"),
    "training images": ("data.train_images",),
}


def verdict(rows: list[Row], missing: int) -> list[str]:
    """Nothing if the section has no baseline. `missing` is how many runs have no result."""
    baseline, name = rows[0].baseline, rows[0].headline
    others = [row for row in rows if name in row.differences]
    if baseline is None or not others:
        return []
    sense = goodness(baseline, name)
    others.sort(key=lambda row: -sense * row.differences[name].difference)
    sentences = [_summary(others, baseline), *(_against(row, baseline) for row in others[:_MOST_SENTENCES])]
    sentences += [*_balance(others, baseline), *_advice([row.differences[name] for row in others])]
    return [*sentences, *_caveats(rows, missing)]


def _summary(others: list[Row], baseline: Row) -> str:
    """`others` are in order, the best first."""
    name, cases = baseline.headline, baseline.cases
    found = [row.differences[name] for row in others]
    signs = [goodness(baseline, name) * each.sign for each in found]
    if not baseline.by_case or not cases:
        return "These runs have no scores for each case, so no winner is named."
    if not any(each.bounds for each in found):
        if any(each.of_cases is None for each in found):
            return "All scored cases are of one group, so this data cannot tell the networks apart."
        return "With one run a side, training noise is not measured, so no winner is named."
    groups = len(set(cases.groups))
    scope = f"On {len(cases.names):,} {baseline.split} cases" + f" in {groups:,} groups" * (groups < len(cases.names))
    if ahead := [row.label for row, sign in zip(others, signs, strict=True) if sign > 0]:
        if len(ahead) == 1:
            return f"{scope}, {ahead[0]} leads the baseline {baseline.label}."
        return f"{scope}, {_listed(ahead)} lead the baseline {baseline.label}. They were not set against each other."
    if all(sign < 0 for sign in signs):
        return f"{scope}, the baseline {baseline.label} leads."
    level = _listed([row.label for row, sign in zip(others, signs, strict=True) if sign == 0], "or")
    return f"{scope}, this data cannot tell {level} from the baseline {baseline.label}."


def _against(row: Row, baseline: Row) -> str:
    name, found = row.headline, row.differences[row.headline]
    scores = f"{score_title(name)} {format_score(name, row.mean())} against {format_score(name, baseline.mean())}"
    amount = format_difference(name, found.difference)
    if found.bounds:
        low, high = (format_difference(name, bound, unit=False) for bound in found.bounds)
        judgement = {1: "better", -1: "worse", 0: "which may be chance"}[goodness(row, name) * found.sign]
        amount += f" (95 % interval {low} to {high}), {judgement}"
    costs = {"parameters": "the parameters", "training_seconds": "the training time"}
    costs["inference_seconds"] = "the time to predict"
    ratios = [
        f"{ours / theirs:#.2g} times {words}" if ours < 9.9 * theirs else f"{ours / theirs:,.0f} times {words}"
        for key, words in costs.items()
        if (ours := row.median(key)) and (theirs := baseline.median(key))
    ]
    return f"{row.label} has {scores}: {amount}. It takes {_listed(ratios)}."


def _balance(others: list[Row], baseline: Row) -> Iterator[str]:
    """Where classes are rare, the error may hide what happens to them."""
    for row in others[:_MOST_SENTENCES]:
        if (found := row.differences.get(BALANCED)) and found.sign not in (0, -row.differences["error"].sign):
            amount = f"{'better' if found.sign > 0 else 'worse'}, by {abs(found.difference):.3f}"
            yield f"With each class weighed alike, the accuracy of {row.label} is {amount}."


def _advice(found: list[Interval]) -> Iterator[str]:
    if undecided := [each for each in found if each.bounds and not each.sign]:
        if sum(each.of_runs or 0 for each in undecided) > sum(each.of_cases or 0 for each in undecided):
            yield "Most of the doubt is from training noise, so more seeds would narrow it."
        else:
            yield "Most of the doubt is from the few cases, so more data, or folds, would narrow it."


def _caveats(rows: list[Row], missing: int) -> Iterator[str]:
    chose = any((row.terms and row.terms.trials) or row.first["kept_by"] or row.first["stopped_early"] for row in rows)
    if chose and rows[0].split == "validation":
        yield "Some of these cases also chose a setting or an epoch, so the scores are a little too good."
    if missing:
        yield f"This leaves out {count(missing, 'run')} that failed or did not run, which may change it."
    if any(row.warnings for row in rows):
        yield "Read the warnings about the data, below the scores, before you rely on this."


def fairness(rows: list[Row]) -> str:
    """Which terms were the same for all rows, going by what their runs recorded."""
    terms: dict[str, bool] = {}
    for key, words, unit, slack in (
        ("training_seconds", "training time", " s", _EQUAL_TIMES),
        ("steps", "steps", "", 1),
    ):
        if values := [value for row in rows if (value := row.median(key))]:
            low, high = f"{min(values):,.0f}", f"{max(values):,.0f}"
            amount = low if low == high else f"{low} to {high}"
            terms[f"{words} ({amount}{unit})"] = max(values) <= slack * min(values)
    searches = [row.terms.trials if row.terms else [] for row in rows]
    searched = sorted({key for trials in searches for trial in trials for key in trial.values})
    if searched:
        tries = sorted({str(len(trials)) for trials in searches})
        terms[f"tries for {_listed(searched)} on validation data ({_listed(tries, 'or')})"] = len(tries) == 1
    for words, keys in _RECIPE.items():
        if not set(keys) & set(searched) and (words != "training images" or any(r.settings[keys[0]] for r in rows)):
            terms[words] = len({show([row.settings.get(key) for key in keys]) for row in rows}) == 1
    for words, key in (("hardware", "hardware"), ("software", "versions")):
        found = [record[key] or {} for row in rows for record in row.records]
        terms[words] = all(len({each[name] for each in found if name in each}) == 1 for name in set().union(*found))
    terms["parameters"] = len({row.first["parameters"] for row in rows}) == 1
    equal, unequal = ([words for words, same in terms.items() if same == wanted] for wanted in (True, False))
    return f"Equal: {', '.join(['data and split', *equal])}." + f" Not equal: {', '.join(unequal)}." * bool(unequal)


def _listed(words: list[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))
