"""Digests of code that ignore comments, docstrings, annotations, formatting and the file that a definition is in."""

import ast
import dataclasses
import hashlib
import inspect
import sys
import textwrap
from functools import cache
from typing import Any

_PLAIN = (str, int, float, type(None))


def digest(*things: Any, within: str = "benchmarks") -> str:
    """Covers `things`, and each function, class and constant of the package `within` that they name, at any depth."""
    definitions: dict[Any, str] = {}
    described = _describe(things, within, definitions)
    return _hash([described, *sorted(definitions.values())])


def _describe(thing: Any, within: str, definitions: dict[Any, str]) -> str:
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, dict):
        thing = sorted(thing.items())
    elif dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        thing = [(field.name, getattr(thing, field.name)) for field in dataclasses.fields(thing) if field.compare]
    if isinstance(thing, tuple | list):
        return f"[{', '.join(_describe(item, within, definitions) for item in thing)}]"
    thing = inspect.unwrap(thing)
    if not (inspect.isfunction(thing) or inspect.isclass(thing)) or thing.__module__.partition(".")[0] != within:
        return ""
    if thing not in definitions:
        definitions[thing] = ""  # ends a recursion
        code, names = _read(thing)
        scope = vars(sys.modules[thing.__module__])
        used = [(name, scope[name]) for name in names if name in scope]
        definitions[thing] = code + _describe(used, within, definitions)
    return thing.__name__


@cache
def _read(definition: Any) -> tuple[str, list[str]]:
    tree = _bare_tree(textwrap.dedent(inspect.getsource(definition)))
    return ast.unparse(tree), sorted({node.id for node in ast.walk(tree) if isinstance(node, ast.Name)})


def _bare_tree(source: str) -> ast.Module:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
        if isinstance(node, ast.FunctionDef):
            node.returns = None
        elif isinstance(node, ast.arg):
            node.annotation = None
        elif isinstance(node, ast.AnnAssign):
            node.annotation = ast.Constant(None)
    return tree


def _hash(parts: list[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:10]
