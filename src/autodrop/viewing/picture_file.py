"""Writes a figure to a file. It loads without matplotlib, which is optional."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .run import RunError

if TYPE_CHECKING:
    from .canvas import Canvas

FORMATS = ("png", "svg", "pdf")
Location = str | os.PathLike[str]


@contextmanager
def importing_matplotlib() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"plots need {error.name}: pip install matplotlib", name=error.name) from error


def format_of(output: Location) -> str:
    if (kind := Path(output).suffix[1:].lower()) not in FORMATS:
        raise RunError(f"cannot write {output}: its name must end in .png, .svg or .pdf.")
    return kind


def save(figure: "Canvas", output: Location | None) -> "Canvas":
    if output is not None:
        picture = io.BytesIO()  # so that a failure leaves an earlier picture whole
        figure.render(picture, format_of(output))
        path = Path(os.path.expanduser(output))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(picture.getvalue())
        except OSError as error:
            raise RunError(f"cannot write {output}: {error.strerror or error}.") from error
    return figure
