import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    "errors",
    "display",
    "plots",
    "kernels",
    "captured",
    "batching",
    "models",
    "simulation",
    "studies",
    "cli",
]
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```python" in p.read_text()]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_examples_run_and_print(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(code, {"__name__": "example"})
    assert capsys.readouterr().out


def test_imports_run_downwards():
    for path in (ROOT / "jaxgmm").rglob("*.py"):
        layer = path.relative_to(ROOT / "jaxgmm").parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxgmm"):
                target = [*node.module.split("."), node.names[0].name][1]
                assert target not in LAYERS[LAYERS.index(layer) + 1 :], f"{path} imports {target}"
