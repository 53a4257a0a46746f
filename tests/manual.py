"""The Python in the manual."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

DOCS = Path(__file__).parent.parent / "docs"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def definitions(page):
    """The imports, functions and classes of a page, without the lines that use them."""
    tree = ast.parse("\n".join(examples(page)))
    tree.body = [node for node in tree.body if not isinstance(node, ast.Assign | ast.Expr)]
    names = {"__name__": __name__}
    exec(compile(tree, str(page), "exec"), names)
    return SimpleNamespace(**names)
