"""Sums up a section's differences from its baseline in plain sentences."""

from collections.abc import Iterator

from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.reports.fairness import data_is_known, fallback_notes, times_compare
from pdegcnn.reports.intervals import Interval
from pdegcnn.reports.rows import BALANCED, FALSE_ALARM, Row
from pdegcnn.reports.titles import Metric, score_title

_MOST_ROWS = 5  # that get sentences of their own
_JUDGEMENTS = {1: "significantly better", -1: "significantly worse", 0: "not significant"}


def verdict(rows: list[Row], missing: int) -> list[str]:
    """Return the sentences, or none if the section has no baseline. `missing` is how many runs have no result."""
    baseline = rows[0].baseline
    compared = [row for row in rows if row.differences]
    if baseline is None or not compared:
        return []
    headline = Metric.of(rows)
    decisive = Metric.of(rows, baseline.case_metric)
    tested = [row for row in decisive.ranked(compared) if decisive.name in row.case_summaries]
    shown = [*tested, *(row for row in headline.ranked(compared) if row not in tested)][:_MOST_ROWS]
    metrics = list(dict.fromkeys([headline, decisive]))
    costs = {"parameters": "the parameters"}
    if times_compare(rows):
        costs |= {"training_seconds": "the training time", "inference_seconds": "the inference time"}

    sentences = [_summary(tested, baseline, decisive)]
    if decisive != headline:
        sentences.append(
            f"That goes by the {decisive.title} of each case. The {headline.title} is pooled, and has no interval."
        )
    for row in shown:
        parts = [_comparison(row, baseline, metric) for metric in metrics if metric.name in row.differences]
        sentences.append(" ".join([*parts, *_tally(row, decisive), *_cost_ratios(row, baseline, costs)]))
    sentences += _narrow_searches(shown, baseline, decisive)
    sentences += _outliers(shown, decisive)
    sentences += _false_alarms(shown, baseline)
    sentences += _rare_classes(shown)
    sentences += _advice([row.differences[decisive.name] for row in tested])
    return [*sentences, *_caveats(rows, missing)]


def _summary(tested: list[Row], baseline: Row, metric: Metric) -> str:
    """Name the winner, if there is one. `tested` are the rows that were compared case by case, the best first."""
    if not tested or not baseline.cases:
        return "These runs lack the scores of single cases, so no winner is named."
    names, groups = baseline.cases.names, len(set(baseline.cases.groups))
    measured = [row for row in tested if row.differences[metric.name].bounds]
    if not measured:
        if len(baseline.seeds) > 1 and any(len(row.seeds) > 1 for row in tested):
            return "All scored cases are of one group, so this data cannot tell the networks apart."
        return "With one run a side, training noise is not measured, so no winner is named."
    if not metric.direction:
        return f"It is not known whether a higher {metric.title} is better, so no winner is named."

    scope = f"On {len(names):,} {baseline.split} cases"
    if groups < len(names):
        scope += f" in {groups:,} groups"
    counted = tested[0].case_summaries[metric.name].cases
    if counted < len(names):
        scope += f", {counted:,} of which have a {metric.title}"
    better = [row.label for row in measured if metric.significance(row) > 0]
    undecided = [row.label for row in measured if metric.significance(row) == 0]
    if len(better) == 1:
        return f"{scope}, {better[0]} is significantly better than the baseline {baseline.label}."
    if better:
        return (
            f"{scope}, {list_in_words(better, _MOST_ROWS)} are significantly better than the baseline "
            f"{baseline.label}. They were not tested against each other."
        )
    if undecided:
        others = list_in_words(undecided, _MOST_ROWS)
        return f"{scope}, there is no significant difference between the baseline {baseline.label} and {others}."
    others = list_in_words([row.label for row in measured], _MOST_ROWS)
    return f"{scope}, the baseline {baseline.label} is significantly better than {others}."


def _comparison(row: Row, baseline: Row, metric: Metric) -> str:
    found = row.differences[metric.name]
    ours, theirs = (metric.format(each.mean(metric.name), unit=True) for each in (row, baseline))
    text = f"{row.label} has {metric.title} {ours} against {theirs}: {metric.format_difference(found.difference, True)}"
    if found.bounds:
        low, high = map(metric.format_difference, found.bounds)
        text += f" (95 % interval {low} to {high})"
        if metric.direction:
            text += f", {_JUDGEMENTS[metric.significance(row)]}"
    return f"{text}."


def _tally(row: Row, metric: Metric) -> Iterator[str]:
    if tally := metric.tally(row):
        yield f"It wins {tally.won:,} and loses {tally.lost:,} of {count(tally.cases, 'case')}."
        yield f"The median difference is {metric.format_difference(tally.median, unit=True)}."


def _cost_ratios(row: Row, baseline: Row, costs: dict[str, str]) -> Iterator[str]:
    ratios = []
    for key, words in costs.items():
        ours, theirs = row.median(key), baseline.median(key)
        if ours and theirs:
            ratio = ours / theirs
            ratios.append(f"{ratio:#.2g} times {words}" if ratio < 9.9 else f"{ratio:,.0f} times {words}")
    if ratios:
        yield f"It takes {list_in_words(ratios)}."


def _narrow_searches(rows: list[Row], baseline: Row, metric: Metric) -> Iterator[str]:
    """Name each network that lost with a setting at an end of its search, since it may not have been at its best."""
    losers = [row for row in rows if metric.significance(row) < 0]
    if any(metric.significance(row) > 0 for row in rows):
        losers.append(baseline)
    for row in losers:
        trials = row.budget.trials if row.budget else []
        chosen = next((trial.values for trial in trials if trial.chosen), {})
        for key, value in chosen.items():
            tried = [trial.values[key] for trial in trials]
            if not value or any(type(each) not in (int, float) for each in tried) or min(tried) == max(tried):
                continue
            if end := {min(tried): "lowest", max(tried): "highest"}.get(value):
                yield f"{row.label} chose the {end} {key} of its search, {value:g}, so a wider one may serve it better."


def _outliers(rows: list[Row], metric: Metric) -> Iterator[str]:
    shares: dict[str, dict[str, float]] = {}  # by group, and then by row
    for row in rows:
        summary = row.case_summaries.get(metric.name)
        if summary and summary.outlier:
            shares.setdefault(summary.outlier, {})[row.label] = summary.outlier_share
    for group, by_row in shares.items():
        amounts = list_in_words((f"{share * 100:.0f} % for {label}" for label, share in by_row.items()), _MOST_ROWS)
        yield f"{group} alone causes most of the variance over the cases ({amounts}). Have a look at it."


def _false_alarms(rows: list[Row], baseline: Row) -> Iterator[str]:
    """Dice leaves out the cases with an empty label, so say how the networks did on those."""
    scored = [row for row in (*rows, baseline) if row.scores(FALSE_ALARM)]
    if not scored:
        return
    metric, rates = Metric.of(scored, FALSE_ALARM), []
    for row in scored:
        judgement = f" ({_JUDGEMENTS[metric.significance(row)]})" if metric.significance(row) else ""
        rates.append(f"{metric.format(row.mean(FALSE_ALARM))} for {row.label}{judgement}")
    yield (
        f"Cases with an empty label have no {score_title(baseline.headline)}. "
        f"The rate of false alarms on them is {list_in_words(rates, len(rates))}."
    )


def _rare_classes(rows: list[Row]) -> Iterator[str]:
    """Mention a significant difference in balanced accuracy that the error does not show."""
    for row in rows:
        found = row.differences.get(BALANCED)
        if found and found.sign not in (0, -row.differences["error"].sign):
            amount = f"{'better' if found.sign > 0 else 'worse'}, by {abs(found.difference):.3f}"
            yield f"With each class weighted equally, the accuracy of {row.label} is {amount}."


def _advice(intervals: list[Interval]) -> Iterator[str]:
    shares = [each.case_share or 0 for each in intervals if each.half_width and not each.sign]
    if not shares:
        return
    if sum(shares) < len(shares) / 2:
        yield "Most of the uncertainty is training noise, so more seeds would narrow the intervals."
    else:
        yield "Most of the uncertainty is from the few cases, so more data, or folds, would narrow the intervals."


def _caveats(rows: list[Row], missing: int) -> Iterator[str]:
    searched = any(row.budget and row.budget.trials for row in rows)
    chose_epoch = any(row.first["kept_by"] or row.first["stopped_early"] for row in rows)
    if (searched or chose_epoch) and rows[0].split == "validation":
        yield "Some of these cases also chose a setting or an epoch, so the scores are a little too good."
    if missing:
        yield f"This leaves out {count(missing, 'run')} that failed, did not run or cannot be read. See the notes."
    if damaged := [row.label for row in rows if any(record.cases_damaged for record in row.records)]:
        yield f"A cases.csv of {list_in_words(damaged)} is damaged or missing, so there is no interval. See the notes."
    if notes := fallback_notes(rows):
        yield " ".join([*notes, "So the networks cannot be said to have had equal time."])
    if not data_is_known(rows):
        yield "Not every run recorded what its data holds, so it is not known that all had the same data."
    if any(row.warnings for row in rows):
        yield "Read the warnings about the data, below the scores, before you rely on this."
