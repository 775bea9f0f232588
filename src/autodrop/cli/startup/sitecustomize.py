"""Python runs this at the start of each process under `autodrop run`, which puts this folder on `PYTHONPATH`.

That Python may be old, or lack AutoDrop. Most such processes never train, so nothing is imported until it is needed.
"""

import os
import sys
from importlib import import_module

_LAUNCH = os.environ.get("PYTHON_AUTODROP_RUN", "")
_STARTS_A_PROCESS = ("subprocess.Popen", "os.exec", "os.posix_spawn", "os.system")


class _Sentry:
    """Joins the launch once this process imports transformers or starts another."""

    def __init__(self) -> None:
        self._has_tried = False
        self._failure = ""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "transformers":
            self.join()
        elif name == "transformers.trainer" and self._failure:
            self._warn("the program starts a Python that cannot import AutoDrop, so its Trainers go without it.")

    def audit(self, event: str, details: "tuple[object, ...]") -> None:
        if event in _STARTS_A_PROCESS:
            self.join()  # Python then calls the hook that this adds, for the same event

    def join(self) -> None:
        if self._has_tried:
            return
        self._has_tried = True
        try:
            import_module("autodrop.cli.launch").join(_LAUNCH)
        except Exception as error:
            self._failure = f"{sys.executable}: {error}"

    def _warn(self, message: str) -> None:
        print(f"autodrop: warning: {message} {self._failure}.", file=sys.stderr, flush=True)
        self._failure = ""


def _wait_for_work() -> None:
    sentry = _Sentry()
    sys.meta_path.insert(0, sentry)
    if hasattr(sys, "addaudithook"):
        sys.addaudithook(sentry.audit)
    if f"pid={os.getpid()}" in _LAUNCH.split():  # the program replaced itself, so its exit handlers are gone
        sentry.join()


def _step_aside() -> None:
    """Leaves `sys.path` as it would have been, and runs the `sitecustomize` that this one hides."""
    folder = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != folder]
    this = sys.modules.pop(__name__)
    try:
        import_module(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, this)


if __name__ == "sitecustomize":
    if _LAUNCH:
        _wait_for_work()
    _step_aside()
