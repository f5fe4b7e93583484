import pytest
from report_support import reported, write_run


@pytest.mark.parametrize("folds", [None, 2])
def test_the_folds_of_a_data_module_are_joined_and_every_validation_case_counts_once(folds):
    for fold, dice in enumerate([[0.2, 0.4, 0.6], [1.0]]):  # both start at the same case name, as a module's do
        keys = {"data.module": "mine.Folds", "data.folds": folds, "data.fold": fold}
        write_run("net", dice, keys, split="validation")
    text, rows = reported()
    assert float(rows["net"]["mean"]) == pytest.approx(0.55)
    assert "left out" not in text
