"""Brings format 6 up to format 7. Its runs sought their rate as they trained, on a ladder or by the angle."""

import math
from typing import Any

_STATISTICS = {"running": "batch_statistics", "best": "best_statistics", "good": "good_statistics"}
_GONE = ("search", "policy", "scale", "ending", "due", "rung_snapshots", *(f"has_{n}" for n in _STATISTICS.values()))
_HIGHEST_LEVEL = 1000  # a higher one was saved, and never used
_HARM = 0.03  # of the best score
# The best rate of a few steps is several times too high for a whole run.
_SHARE_OF_THE_BEST_RUNG = 0.2
_SHARE_OF_A_BOUNCING_RATE = 0.25


def from_format_6(state: dict[str, Any]) -> dict[str, Any]:
    """The best weights of a ladder that was under way stay as the vector "best", which a resume puts into the model."""
    search, climb = state["search"], state["policy"]["climb"]
    given = max(state["rate"]["peaks"])
    is_unsettled = search["is_on"] or climb["phase"] == "approach"
    max_lr = state["config"]["max_lr"]
    climbed = min(climb["level"], max(1.0, max_lr / given) if max_lr and given else _HIGHEST_LEVEL)
    factor = _sound_level(state, given) if is_unsettled else climbed
    schedule = _schedule(state, climbed)
    vectors = {kind: count for kind, count in state["vectors"].items() if kind not in ("rung", "best")}
    if search["is_on"] and state["vectors"]["best"]:
        vectors["best"] = state["vectors"]["best"]
    if is_unsettled and state["ending"] is None:  # it measured at other rates and intervals
        schedule |= {"phase": "hold", "angles": [], "measured": 0, "reason": None, "averaged": 0}
        vectors["average"] = 0
    elif is_unsettled:  # a ramp goes on from where the climb stood
        factor = climbed
    return {
        **{key: value for key, value in state.items() if key not in _GONE},
        "format_version": 7,
        "schedule": schedule,
        "rate": {**state["rate"], "factor": factor},
        "choice": _choice(search, given, given * factor, is_unsettled=is_unsettled),
        "may_rehearse": is_unsettled and state["ending"] is None,
        "vectors": vectors,
        "statistics": {kind: name for kind, name in _STATISTICS.items() if state[f"has_{name}"] and kind in vectors},
    }


def _sound_level(state: dict[str, Any], given: float) -> float:
    """The user's rate, unless something has spoken against it already."""
    search, policy = state["search"], state["policy"]
    if not search["is_on"]:
        return 1.0 if policy["window"] is None else _SHARE_OF_A_BOUNCING_RATE * float(policy["climb"]["level"])
    if not search["rungs"]:
        return 1.0
    scores = {rung["rate"]: math.inf if rung["score"] is None else rung["score"] for rung in search["rungs"]}
    best_rate, best = min({0.0: search["start"], **scores}.items(), key=lambda pair: pair[1])
    if not any(best_rate < rate <= given and score > best + _HARM * abs(best) for rate, score in scores.items()):
        return 1.0
    return float(min(1.0, _SHARE_OF_THE_BEST_RUNG * (best_rate or min(scores)) / given))


def _choice(search: dict[str, Any], given: float, rate: float, *, is_unsettled: bool) -> dict[str, Any] | None:
    trials = trials_of_a_ladder(search)
    if math.isclose(rate, given) and (is_unsettled or not trials):
        return None
    has_gained = any(trial["loss"] is not None and trial["loss"] < search["start"] for trial in trials)
    return {
        "given": given,
        "rate": rate,
        "evidence": "valley" if has_gained else "none",
        "trials": trials,
        "steps": search["rung_steps"],
        "is_cut_short": is_unsettled,
    }


def trials_of_a_ladder(search: dict[str, Any]) -> list[dict[str, Any]]:
    rungs = [{"rate": rung["rate"], "loss": rung["score"]} for rung in search["rungs"]]
    return [{"rate": 0.0, "loss": search["start"]}, *rungs] if rungs else []


def _schedule(state: dict[str, Any], climbed: float) -> dict[str, Any]:
    policy, ending = state["policy"], state["ending"]
    schedule = {
        **{key: policy[key] for key in ("level", "threshold", "angles", "measured", "averaged")},
        "phase": "hold" if policy["window"] is None else "average",
        "due": state["due"],
        "reason": policy["window"],
        "average_until": None,
        "ramp": None,
        "dropped_at": None,
    }
    if ending is not None:
        is_averaging = ending["average_until"] is not None
        ramp = {key: ending[key] for key in ("start", "end", "share", "interval")}
        schedule |= {key: ending[key] for key in ("averaged", "average_until", "dropped_at")}
        schedule |= {
            "phase": "finish" if is_averaging else "ramp",
            "reason": ending["reason"] if is_averaging else None,
        }
        schedule |= {"angles": [], "measured": 0}
        schedule["ramp"] = {**ramp, "height": ending["scale"] / climbed, "request": ending["reason"]}
    elif policy["ramp_start"] is not None:
        ramp = {"start": policy["ramp_start"] - 1, "end": state["plan"]["total_steps"], "height": policy["level"]}
        schedule |= {"phase": "ramp", "dropped_at": policy["ramp_start"]}
        schedule["ramp"] = {**ramp, "share": 1.0, "request": None, "interval": None}
    return schedule
