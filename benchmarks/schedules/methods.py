"""Everything that is compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from . import ours, peers


@dataclass(frozen=True)
class Method:
    title: str
    train: Callable[..., dict[str, Any] | None]  # takes a `Training` and a candidate; returns details to keep
    candidates: tuple[dict[str, Any], ...] = ({},)
    has_own_rate: bool = False
    is_ranked: bool = True  # variants of the default policy would crowd the ranking


METHODS = {
    "auto": Method("**AutoDrop**", ours.auto),
    "linear": Method("linear", partial(peers.planned, name="linear"), has_own_rate=True),
    "cosine": Method("cosine", partial(peers.planned, name="cosine")),
    "wsd": Method("warmup-stable-decay", peers.warmup_stable_decay, ({"decay_share": 0.2}, {"decay_share": 0.5})),
    "step": Method("step", peers.stepwise),
    "plateau": Method(
        "`reduce_lr_on_plateau`",
        partial(peers.on_validation_loss, name="reduce_lr_on_plateau"),
        ({"patience": 0, "factor": 0.5}, {"patience": 1, "factor": 0.3}),
    ),
    "greedy": Method(
        "`greedy`",
        partial(peers.on_validation_loss, name="greedy"),
        ({"patience": 0, "factor": 0.7}, {"patience": 1, "factor": 0.5}),
    ),
    "schedule-free": Method("Schedule-Free", peers.schedule_free, has_own_rate=True),
    "paper": Method('`"paper"`', ours.paper, tuple({"threshold": degrees} for degrees in (0.05, 0.12, 0.3))),
    "smoothed": Method('`"smoothed"`', ours.smoothed, tuple({"windows": count} for count in (200, 400, 1500))),
    "fixed-timing": Method("AutoDrop, fixed timing", partial(ours.ablated, policy=ours.FixedTiming), is_ranked=False),
    "no-averaging": Method("AutoDrop, no averaging", partial(ours.ablated, policy=ours.NoAveraging), is_ranked=False),
    "open-ended": Method("AutoDrop, length unknown", ours.open_ended, is_ranked=False),
}
