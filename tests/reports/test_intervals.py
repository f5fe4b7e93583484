import numpy as np
import pytest
from scipy import stats

from pdegcnn.reports.intervals import interval, summarize_cases

TRIALS = 1500


def scores(random, runs, groups, training, taste, noise):
    """A network has a taste for some groups, a run is better or worse as a whole, and each score is noisy."""
    tastes = random.normal(0, taste, groups.max() + 1)[groups]
    return tastes + random.normal(0, training, (runs, 1)) + random.normal(0, noise, (runs, len(groups)))


def errors(random, runs, hardness, training):
    return 1.0 * (
        random.random((runs, len(hardness))) < stats.norm.cdf(hardness + random.normal(0, training, (runs, 1)))
    )


SINGLE, PATIENTS = np.arange(24), np.repeat(np.arange(6), [30, 10, 4, 3, 2, 1])
WORLDS = {
    "training noise": (SINGLE, 0.012, 0, 0.002),
    "few cases": (SINGLE[:5], 0.001, 0.04, 0.01),
    "both alike": (SINGLE, 0.012, 0.04, 0.01),
    "unequal groups": (PATIENTS, 0.002, 0.04, 0.01),
}


@pytest.mark.parametrize("runs", [(2, 2), (3, 3), (4, 4), (5, 5), (2, 5)])
@pytest.mark.parametrize("world", WORLDS)
def test_equal_networks_are_seldom_called_different(world, runs):
    random, (groups, *spread) = np.random.default_rng(0), WORLDS[world]
    called = [interval(*(scores(random, n, groups, *spread) for n in runs), groups).sign for _ in range(TRIALS)]
    assert np.count_nonzero(called) <= 0.07 * TRIALS
    if min(runs) >= 3 and world != "unequal groups":  # nor is the interval needlessly wide
        assert np.count_nonzero(called) >= 0.03 * TRIALS


@pytest.mark.parametrize("runs", [2, 3, 4, 5])
def test_equal_classifiers_are_seldom_called_different(runs):
    random, called = np.random.default_rng(1), []
    classes = np.repeat([0, 1], [180, 20])
    for attempt in range(TRIALS // 2):
        hardness = random.normal(-1.5, 1, 200)
        first, second = (errors(random, runs, hardness, 0.4) for _ in "ab")
        called.append(interval(first, second, np.arange(200), classes=classes if attempt % 2 else None).sign)
    assert np.count_nonzero(called) <= 0.07 * len(called)


@pytest.mark.parametrize("runs", [(3, 3), (4, 4), (5, 5), (3, 5)])
def test_from_three_runs_on_that_holds_for_a_noisier_network_too(runs):
    random, spreads = np.random.default_rng(7), list(zip(runs, (0.016, 0.004), strict=True))
    called = [
        interval(*(scores(random, n, SINGLE, s, 0, 0.002) for n, s in spreads), SINGLE).sign for _ in range(TRIALS)
    ]
    assert np.count_nonzero(called) <= 0.07 * TRIALS


def test_many_rows_are_corrected_for():
    random, (groups, *spread), wrong = np.random.default_rng(2), WORLDS["training noise"], {1: 0, 5: 0}
    for _ in range(400):
        baseline, *rows = (scores(random, 3, groups, *spread) for _ in range(6))
        for comparisons in wrong:
            wrong[comparisons] += any(interval(row, baseline, groups, comparisons).sign for row in rows)
    assert wrong[5] <= 0.07 * 400 < wrong[1]


def test_a_real_difference_is_found_and_covered():
    random, (groups, *spread) = np.random.default_rng(3), WORLDS["both alike"]
    found = [
        interval(scores(random, 3, groups, *spread) + 0.06, scores(random, 3, groups, *spread), groups)
        for _ in range(300)
    ]
    assert np.mean([each.sign == 1 for each in found]) > 0.85
    assert np.mean([each.bounds[0] < 0.06 < each.bounds[1] for each in found]) > 0.95


def test_each_part_alone_is_students_interval():
    random = np.random.default_rng(4)
    by_case, by_run = random.normal(size=(2, 1, 9)), random.normal(size=(2, 4, 1))
    paired = stats.ttest_rel(*by_case[:, 0]).confidence_interval()
    assert interval(*by_case.repeat(3, 1), range(9)).bounds == pytest.approx(paired)
    apart = stats.ttest_ind(*by_run[..., 0], equal_var=False).confidence_interval()
    assert interval(*by_run.repeat(9, 2), range(9)).bounds == pytest.approx(apart)


def test_from_three_runs_on_the_two_variances_are_combined_by_satterthwaite():
    first, second = np.random.default_rng(8).normal(size=(2, 3, 10))
    of_cases = (first - second).mean(0).var(ddof=1) / 10
    welch = stats.ttest_ind(first.mean(1), second.mean(1), equal_var=False)
    of_runs = (first.mean(1).var(ddof=1) + second.mean(1).var(ddof=1)) / 3
    freedom = (of_cases + of_runs) ** 2 / (of_cases**2 / 9 + of_runs**2 / welch.df)
    expected = stats.t.ppf(0.975, freedom) * np.sqrt(of_cases + of_runs)
    assert interval(first, second, range(10)).half_width == pytest.approx(expected)


@pytest.mark.parametrize("cases", [3, 5, 20])
def test_an_ordinary_case_is_seldom_said_to_dominate(cases):
    pairs = np.random.default_rng(9).normal(size=(400, 2, 1, cases))
    assert sum(summarize_cases(*pair, range(cases)).outlier is not None for pair in pairs) <= 0.07 * 400


def test_copies_of_a_case_in_one_group_add_no_certainty():
    first, second = np.random.default_rng(5).normal(size=(2, 3, 8))
    copied = interval(first.repeat(10, 1), second.repeat(10, 1), np.arange(8).repeat(10))
    assert copied == pytest.approx(interval(first, second, range(8)))


def test_one_run_or_one_group_gives_no_interval():
    first, second = np.random.default_rng(6).normal(size=(2, 3, 8))
    for found in (interval(first[:1] + 9, second, range(8)), interval(first + 9, second, ["one"] * 8)):
        assert (found.bounds, found.sign) == (None, 0)
