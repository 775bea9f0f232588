"""Tells from a command and its environment whether AutoDrop will reach the Python that it starts."""

import os
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from typing import Any

#: DeepSpeed's launcher passes a variable on to other machines if its name begins with PYTHON.
VARIABLE = "PYTHON_AUTODROP_RUN"
STARTUP_FOLDER = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")

_PYTHON = r"(?<![\w.-])python[\d.]*(?:\.exe)?(?=[\s\"']|$)"
_RUNS_PYTHON = re.compile(rf"{_PYTHON}|(?<![\w.-])(?:torchrun|accelerate|deepspeed|trl|swift|llamafactory-cli)\s")
_ISOLATED = re.compile(rf"{_PYTHON}[\"']?(?:\s+-[bBdiOPqsuvx]+|\s+-[WX]\s*\S+)*\s+-[bBdiOPqsuvx]*([IES])")
_NEW_PATH = re.compile(rf"(?<![\w-])PYTHONPATH=(?!\S*(?:\$\{{?PYTHONPATH|{re.escape(STARTUP_FOLDER)}))")
_CLEARED = re.compile(r"\benv\s+(?:-i?|--ignore-environment)\s|\b(?:unset|env\s+-u)\s+PYTHONPATH\b")
_MPI_WITH_HOSTS = r"mpi(?:run|exec)(?=\s(?:.*\s)?--?(?:H|host|machinefile))"
_ELSEWHERE = re.compile(rf"(?<![\w.-])(?P<tool>ssh|pdsh|sudo|docker|podman|kubectl|{_MPI_WITH_HOSTS})(?P<command> .*)")
_IS_WRAPPED = re.compile(rf"\bautodrop\s+run\b|{VARIABLE}")
_MULTIPROCESSING_STARTERS = ("multiprocessing.popen_spawn", "multiprocessing.popen_forkserver")
_SHELLS = ("sh", "bash", "dash", "zsh")
_LONGEST_SCRIPT = 1 << 16
_REMEDY = "If it trains, put `autodrop run` into that command, as in `python -m autodrop run SCRIPT.py`."


def obstacle_in_event(event: str, details: tuple[Any, ...]) -> str | None:
    """What an audit event starts out of reach, and the remedy. No other hook sees every way to start a process."""
    if event == "import" and details[0].startswith(_MULTIPROCESSING_STARTERS):  # it has no event of its own
        return _obstacle(["python", *["-E"] * sys.flags.ignore_environment], None)
    try:
        if event == "os.system":
            return _obstacle(details[0], None)
        if event in ("subprocess.Popen", "os.exec", "os.posix_spawn"):
            return _obstacle(details[1], details[-1])
    except (
        TypeError,
        ValueError,
        AttributeError,
        OSError,
    ):  # the call itself will say what is wrong with its arguments
        pass
    return None


def _obstacle(command: Any, environment: Mapping[Any, Any] | None) -> str | None:
    """Shell code is only searched, so this can err either way."""
    code = _code_of([os.fsdecode(word) for word in (command if isinstance(command, list | tuple) else [command])])
    if _IS_WRAPPED.search(code) or not _RUNS_PYTHON.search(code):
        return None
    if isolated := _ISOLATED.search(code):
        return f"Python with -{isolated[1]}, which AutoDrop cannot reach. {_REMEDY}"
    if _NEW_PATH.search(code) or _CLEARED.search(code) or not _passes_on(environment):
        return f"Python with a new PYTHONPATH or without {VARIABLE}, which AutoDrop cannot reach. {_REMEDY}"
    for elsewhere in _ELSEWHERE.finditer(code):
        if _RUNS_PYTHON.search(elsewhere["command"]):
            return f"Python through `{elsewhere['tool']}`, which AutoDrop may not reach. {_REMEDY}"
    return None


def _passes_on(environment: Mapping[Any, Any] | None) -> bool:
    """Python runs only the first `sitecustomize` on its path."""
    items = (os.environ if environment is None else environment).items()
    variables = {os.fsdecode(name): os.fsdecode(value) for name, value in items}
    folders = variables.get("PYTHONPATH", "").split(os.pathsep)
    hooks = (folder for folder in filter(None, folders) if os.path.isfile(os.path.join(folder, "sitecustomize.py")))
    return VARIABLE in variables and next(hooks, None) == STARTUP_FOLDER


def _code_of(words: Sequence[str]) -> str:
    """A command as shell code, with that of the script that it runs. A Python program's own arguments are no code."""
    line = " ".join(words)
    if _IS_WRAPPED.search(line) or not words:
        return line
    if re.fullmatch(_PYTHON, os.path.basename(words[0])):
        isolated = _ISOLATED.match(" ".join(["python", *words[1:]]))
        return isolated[0] if isolated else "python"
    is_shell = os.path.basename(words[0]) in _SHELLS
    name = next((word for word in line.split()[is_shell:] if not word.startswith("-")), "")
    script = _read(shutil.which(name) or name)
    if re.match("#!.*python", script):
        return f"python\n{line}" if is_shell else "python"
    is_a_path = os.path.dirname(name) != ""  # wrappers on the PATH mention much that they never run
    if "\0" in script or not (is_shell or is_a_path):
        return line
    return line + "\n" + re.sub(r"(?m)^\s*#.*|\\\n", " ", script)


def _read(path: str) -> str:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # reading a pipe would use it up
        return ""
    with open(path, errors="replace") as file:
        return file.read(_LONGEST_SCRIPT)
