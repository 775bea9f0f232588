"""The rows of the tables, in the order in which they are run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from . import ours, peers

BASELINE = "linear"


@dataclass(frozen=True)
class Method:
    title: str
    train: Callable[..., dict[str, Any] | None]
    candidates: tuple[dict[str, Any], ...] = ({},)  # keywords of `train`; each task takes its best
    # Which rate counts as tuned: its own best, the baseline's, or none since it takes no rate.
    rate: Literal["own", "baseline", "none"] = "own"
    guess_factors: tuple[float, float] = (1, 1)  # its search starts at these times the baseline's best: AdamW, SGD
    release_of: str | None = None  # a package whose version its results depend on
    uses_autodrop: bool = False  # its results are of one version of AutoDrop's rules


METHODS = {
    BASELINE: Method("linear decay", peers.linear_decay, ({"warmup_share": 0.0},)),
    "linear-warmup": Method("linear decay, 10% warm-up", peers.linear_decay, ({"warmup_share": 0.1},)),
    "prodigy": Method("Prodigy", peers.prodigy, rate="none", release_of="prodigyopt"),
    "prodigy-safeguarded": Method(
        "Prodigy, safeguard and bias correction",
        peers.prodigy,
        ({"safeguard_warmup": True, "use_bias_correction": True},),
        rate="none",
        release_of="prodigyopt",
    ),
    "schedule-free": Method(
        "Schedule-Free",
        peers.schedule_free,
        ({"warmup_share": 0.1, "momentum": 0.9},),
        guess_factors=(3, 30),
        release_of="schedulefree",
    ),
    "wsd": Method(
        "warmup-stable-decay",
        peers.warmup_stable_decay,
        ({"warmup_share": 0.1, "decay_share": 0.2}, {"warmup_share": 0.1, "decay_share": 0.5}),
    ),
    "autodrop": Method("`AutoDrop()`", ours.auto, rate="baseline", uses_autodrop=True),
    "autodrop-max-lr": Method(
        "`AutoDrop(max_lr=100 × rate)`", ours.auto, ({"max_lr_factor": 100},), rate="baseline", uses_autodrop=True
    ),
    "fixed-timing": Method("the same shape with fixed timing", ours.fixed_timing, rate="baseline"),
}
