"""Sets the figures beside their targets."""

from collections.abc import Callable
from dataclasses import dataclass

from .parts import Figures

NOT_MEASURED = "not measured"
MOST_ADDED = 0.003


@dataclass(frozen=True)
class Line:
    title: str
    needs: tuple[str, ...]
    value: Callable[..., float]
    form: str
    most: float | None = None

    def cell(self, figures: Figures) -> str:
        values = [figures.get(name) for name in self.needs]
        if None in values:
            return NOT_MEASURED
        value = self.value(*values)
        return self.form.format(value) + ("" if self.most is None else ", met" if value <= self.most else ", missed")


def ratio(title: str, ours: str, theirs: str, most: float) -> Line:
    return Line(title, (ours, theirs), lambda ours, theirs: ours / theirs, "{:.2f}", most)


LINES = [
    Line("trainable parameters", ("trainable",), int, "{:,}"),
    Line("seconds of a plain step", ("step",), float, "{:.4f}"),
    Line("seconds added to the start and the end", ("start_and_end",), float, "{:+.2f}"),
    Line("time added by the control", ("by_control",), float, "{:+.2%}"),
    Line("waits added to an ordinary step", ("waits", "plain_waits"), lambda ours, plain: ours - plain, "{}", 0),
    ratio("delay by a copy for `recover`, over a copy to pinned memory", "copy_delay", "pinned_copy", 0.5),
    ratio("putting a trial back, in steps", "putting_back", "step", 2),
    ratio("the exact angle, over moving its bytes", "angle", "moving_its_bytes", 1.3),
    ratio("the exact angle, over flattening and subtracting", "angle", "flattening", 0.5),
]


def time_added(figures: Figures) -> str:
    if "added" not in figures:
        return NOT_MEASURED
    added, margin = figures["added"], figures["margin"]
    verdict = "met" if added + margin <= MOST_ADDED else "missed" if added - margin > MOST_ADDED else "unresolved"
    return f"{added:+.2%} ± {margin:.2%}, {verdict}"


def table(cases: dict[str, Figures]) -> str:
    rows = [
        ["", "at most", *cases],
        ["---"] * (len(cases) + 2),
        ["time added by AutoDrop", f"{MOST_ADDED:.1%}", *map(time_added, cases.values())],
        *([line.title, "" if line.most is None else f"{line.most}", *map(line.cell, cases.values())] for line in LINES),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
