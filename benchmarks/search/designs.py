"""The designs that were tried. Those that share a climb are compared on the same recorded ladders."""

from collections.abc import Callable
from dataclasses import dataclass, field

from . import climb, prototype, rule
from .driver import Climb
from .ladder import Ladder, Setting
from .rule import Constants

RECOMMENDED = "decaying"


@dataclass(frozen=True)
class Design:
    title: str = field(compare=False)
    climb: Climb
    rule: Callable[..., float | None]
    constants: tuple[Constants, ...] = ()
    decays: bool = False  # over several epochs, linear decay takes the place of the hold


def settled_rate(design: Design, ladder: Ladder, setting: Setting) -> float | None:
    return design.rule(ladder, setting, *design.constants)


CLIMBS = {
    "doubling": Climb(climb.next_rate, climb.rung_steps, climb.probe_batches),
    "repeating": Climb(prototype.next_rate, prototype.rung_steps, prototype.probe_batches),
    "repeating-leaky": Climb(prototype.next_rate, prototype.rung_steps, prototype.probe_batches, leaks=True),
}


def _variant(title: str, climb: str = "doubling", **changes: float | None) -> Design:
    return Design(title, CLIMBS[climb], rule.settle, (Constants(**changes),))


DESIGNS = {
    "prototype": Design("the prototype", CLIMBS["repeating-leaky"], prototype.settle),
    "sealed": Design("the prototype, with a sealed probe", CLIMBS["repeating"], prototype.settle),
    "by-fall": _variant("a share by the fall"),
    RECOMMENDED: Design(
        "a share by the fall, and linear decay",
        CLIMBS["doubling"],
        rule.settle,
        (Constants(share_per_fall=0.8),),
        decays=True,
    ),
    "eighth": _variant("a fixed share of an eighth", least_share=1 / 8, largest_share=1 / 8),
    "unpaired": _variant("no paired differences", standard_errors=0),
    "sgd-alike": _variant("no share of its own for SGD", sgd_share=None),
    "wide": _variant("the user's rate kept within 4", kept_within=4),
    "repeats": _variant("the prototype's repeated rungs", "repeating"),
}
