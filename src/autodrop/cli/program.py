"""Runs a script or a module in this process, as the `python` command would."""

import builtins
import os
import pkgutil
import runpy
import sys
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from types import ModuleType
from typing import Any

# What `python -m` itself calls. The public functions of runpy undo `__main__` before threads and exit handlers end.
_run_as_main = runpy._run_module_as_main  # type: ignore[attr-defined]


def run_module(name: str, arguments: list[str], prepare: Callable[[], None]) -> None:
    _become_the_program(["-m", *arguments], os.getcwd())
    prepare()
    _run_as_main(name)


def run_script(script: str, arguments: list[str], prepare: Callable[[], None]) -> None:
    path = os.path.abspath(script)
    if pkgutil.get_importer(path) is not None:  # a folder or a zip file
        _become_the_program([script, *arguments], None)
        sys.path.insert(0, path)
        prepare()
        _run_as_main("__main__", alter_argv=False)
        return
    loader = SourceFileLoader("__main__", path)
    try:
        source = loader.get_data(path)
    except OSError as error:
        print(f"autodrop: cannot open {script!r}: {error.strerror}.", file=sys.stderr)
        sys.exit(2)
    names = _become_the_program([script, *arguments], os.path.dirname(os.path.realpath(path)))
    names.update(__file__=path, __cached__=None, __loader__=loader)
    prepare()
    exec(loader.source_to_code(source, path), names)


def _become_the_program(argv: list[str], folder: str | None) -> dict[str, Any]:
    """Returns the names of a new `__main__`."""
    sys.argv = argv
    if not (sys.flags.isolated or getattr(sys.flags, "safe_path", False)):
        sys.path[:1] = [] if folder is None else [folder]
    main = sys.modules["__main__"] = ModuleType("__main__")
    vars(main).update(__builtins__=builtins, __annotations__={})
    return vars(main)
