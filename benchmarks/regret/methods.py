"""The rows of the tables, in the order in which they are run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from . import ours, peers
from .range_test import range_test
from .trainer import methods as in_trainer

BASELINE = "linear"
# Columns of the tables, in notches of the grid 1, 3, 10 from the tuned rate.
COLUMNS = {"rate ÷ 100": -4, "rate ÷ 10": -2, "tuned": 0, "rate × 3": 1, "rate × 10": 2, "rate × 100": 4}
PEERS_COLUMNS = ("rate ÷ 10", "tuned", "rate × 10")
TUNED = ("tuned",)
Train = Callable[..., dict[str, Any] | None]


@dataclass(frozen=True)
class Method:
    title: str
    train: Train
    train_in_trainer: Train
    candidates: tuple[dict[str, Any], ...] = ({},)  # keywords of `train`; each task takes its best
    # Which rate counts as tuned: its own best, the baseline's, the task's usual one, or none since it takes no rate.
    rate: Literal["own", "baseline", "usual", "none"] = "own"
    guess_factors: tuple[float, float] = (1, 1)  # its search starts at these times the baseline's best: AdamW, SGD
    columns: tuple[str, ...] = PEERS_COLUMNS
    release_of: str | None = None  # a package whose version its results depend on
    uses_autodrop: bool = False  # its results are of one version of AutoDrop's rules


def _ours(title: str, columns: tuple[str, ...], **options: Any) -> Method:
    return Method(title, ours.auto, in_trainer.auto, (options,), rate="baseline", columns=columns, uses_autodrop=True)


METHODS = {
    BASELINE: Method("linear decay", peers.linear_decay, in_trainer.linear_decay, ({"warmup_share": 0.0},)),
    "linear-warmup": Method(
        "linear decay, 10% warm-up", peers.linear_decay, in_trainer.linear_decay, ({"warmup_share": 0.1},)
    ),
    "cosine": Method("cosine, 10% warm-up", peers.cosine, in_trainer.cosine, ({"warmup_share": 0.1},), columns=TUNED),
    "usual-rate": Method(
        "the usual rate, untuned",
        peers.linear_decay,
        in_trainer.linear_decay,
        ({"warmup_share": 0.1},),
        rate="usual",
    ),
    "range-test": Method(
        "a range test, then linear decay",
        range_test,
        in_trainer.range_test,
        ({"warmup_share": 0.1, "reading": "steepest"}, {"warmup_share": 0.1, "reading": "lowest"}),
        rate="none",
    ),
    "prodigy": Method("Prodigy", peers.prodigy, in_trainer.prodigy, rate="none", release_of="prodigyopt"),
    "prodigy-safeguarded": Method(
        "Prodigy, safeguard and bias correction",
        peers.prodigy,
        in_trainer.prodigy,
        ({"safeguard_warmup": True, "use_bias_correction": True},),
        rate="none",
        release_of="prodigyopt",
    ),
    "schedule-free": Method(
        "Schedule-Free",
        peers.schedule_free,
        in_trainer.schedule_free,
        ({"warmup_share": 0.1, "momentum": 0.9},),
        guess_factors=(3, 30),
        release_of="schedulefree",
    ),
    "wsd": Method(
        "warmup-stable-decay",
        peers.warmup_stable_decay,
        in_trainer.warmup_stable_decay,
        ({"warmup_share": 0.1, "decay_share": 0.2}, {"warmup_share": 0.1, "decay_share": 0.5}),
        columns=TUNED,
    ),
    "autodrop": _ours(
        "`AutoDrop()`", ("tuned", "rate × 3", "rate × 10", "rate × 100"), warmup_share=0.1, find_lr=False
    ),
    "autodrop-find-lr": _ours("`AutoDrop(find_lr=True)`", ("rate ÷ 100", "rate ÷ 10"), warmup_share=0.1, find_lr=True),
    "fixed-timing": Method(
        "three quarters of the rate, and a ramp from 35% of the run",
        ours.fixed_timing,
        in_trainer.fixed_timing,
        ({"ramp_from": 0.35},),
        rate="baseline",
        columns=TUNED,
    ),
    "no-average": _ours(
        "the same, with the ramp where the angle or the deadline puts it",
        TUNED,
        warmup_share=0.1,
        early_drop=False,
        delay=1,
    ),
    "no-rehearsal": _ours(
        "the same, with the average before it, which is AutoDrop's schedule", TUNED, warmup_share=0.1, early_drop=False
    ),
}
