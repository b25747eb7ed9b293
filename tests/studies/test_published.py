"""No published table goes without a test."""

from importlib import import_module
from pathlib import Path

from tests.studies.tables import PUBLISHED, file_name


def compared(study):
    """The files that a study's tests name in their parameter `tables`."""
    for name, test in vars(import_module(f"tests.studies.test_{study}")).items():
        for mark in getattr(test, "pytestmark", []) if name.startswith("test_") else []:
            if mark.name == "parametrize" and mark.args[0] == "tables":
                yield from (file_name(study, t) for group in mark.args[1] for t in group.split(","))


def test_every_published_table_is_compared():
    published = {path.name for path in PUBLISHED.iterdir() if path.name.endswith(".csv")}
    studies = {name.partition("_")[0] for name in published}
    tested = [study for study in studies if Path(__file__).with_name(f"test_{study}.py").exists()]
    assert published and published - {name for s in tested for name in compared(s)} == set()
