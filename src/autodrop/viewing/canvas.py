"""A figure that needs no screen."""

import io
from typing import IO

import matplotlib
from matplotlib.figure import Figure


class Canvas(Figure):
    def render(self, file: IO[bytes], kind: str) -> None:
        with matplotlib.rc_context({"svg.fonttype": "none"}):  # text stays text
            self.savefig(file, format=kind)

    def _repr_png_(self) -> bytes:
        """A notebook shows a figure that pyplot does not know only through this."""
        self.render(picture := io.BytesIO(), "png")
        return picture.getvalue()
