"""The Python examples of the manual."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def classes(name):
    """Those that a page defines, and its functions, without running the rest of it."""
    tree = ast.parse("\n".join(examples(ROOT / "docs" / name)))
    kept = ast.ClassDef, ast.FunctionDef, ast.Import, ast.ImportFrom
    tree.body = [node for node in tree.body if isinstance(node, kept)]
    exec(compile(tree, name, "exec"), defined := {"__name__": __name__})
    return defined
