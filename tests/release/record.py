"""Add a release to `released.jsonl`: `python -m tests.release.record COMMIT`.

It runs the package as it was at that commit, appends its numbers and its new interface, and
pickles the cases' results beside the file.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent
RECORD = FOLDER / "released.jsonl"


def entries():
    """Each has a `release`, a `name`, and either its `interface` or its `numbers`."""
    return [json.loads(line) for line in RECORD.read_text("utf-8").splitlines()]


def record(commit, checkout):
    archive = subprocess.check_output(["git", "archive", commit, "jaxgmm"], cwd=FOLDER.parents[1])
    subprocess.run(["tar", "-x", "-C", checkout], input=archive, check=True)
    sys.path.insert(0, checkout)
    from tests.release import cases, interface

    assert cases.jg.__file__.startswith(checkout)
    results = {name: case() for name, case in cases.CASES.items()}
    found = [{"name": name, "interface": it} for name, it in interface.whole_interface().items()]
    found += [{"name": name, "numbers": cases.plain(result)} for name, result in results.items()]
    RECORD.touch()
    # Each release keeps its own numbers, because its pickle is tested against them.
    known = [it if "numbers" in it else it | {"release": commit} for it in entries()]
    with RECORD.open("a", encoding="utf-8") as file:
        for entry in found:
            if (entry := {"release": commit} | entry) not in known:
                print(json.dumps(entry, allow_nan=False), file=file)
    (FOLDER / f"{commit}.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(sys.argv[1], folder)
