import re
import shlex
from pathlib import Path

import pytest

from jaxgmm.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Its Python as one script, and its commands but those that install, test or benchmark."""
    code, shell = (
        "".join(re.findall(rf"```{kind}\n(.*?)```", page.read_text("utf-8"), re.S))
        for kind in ("python", "sh")
    )
    return code, [
        shlex.split(line)
        for line in shell.splitlines()
        if line.startswith(("jaxgmm ", "python -c"))
    ]


@pytest.mark.filterwarnings("ignore:Dropped 325")
@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_print(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, commands = examples(page)
    exec(code, {"__name__": "example"})
    for program, *arguments in commands:
        if program == "python":
            exec(arguments[1], {})
        else:
            assert main(arguments) == 0
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [heading.replace(" ", "-") for heading in headings]
