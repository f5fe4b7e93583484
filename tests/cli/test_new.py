from pathlib import Path

import pytest
from support import cli, succeed


def test_the_name_goes_into_every_file():
    Path("My-Lab/.git").mkdir(parents=True)
    succeed("new", "My-Lab")
    files = [path for path in Path("My-Lab").rglob("*") if path.is_file()]
    assert Path("My-Lab/my_lab/layers.py") in files
    assert not [path for path in files if "mylab" in path.read_text()]


def test_a_folder_with_files_is_left_alone():
    Path("lab").mkdir()
    Path("lab/README.md").write_text("mine")
    outcome = cli("new", "lab")
    assert (outcome.status, "already holds files" in outcome.err) == (2, True)
    assert [path.read_text() for path in Path("lab").iterdir()] == ["mine"]


@pytest.mark.parametrize("name", ["2d", "class", "torch", "json", "cde", "tests"])
def test_a_name_that_would_not_import_is_refused(name):
    assert cli("new", name).status == 2
    assert not Path(name).exists()
