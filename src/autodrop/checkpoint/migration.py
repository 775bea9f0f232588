"""Brings the state of earlier formats up to the present one."""

from typing import Any, cast

from .format_6 import from_format_6, trials_of_a_ladder
from .schema import RunState, check

_NO_CLIMB: dict[str, Any] = {
    "phase": None,
    "level": 1.0,
    "previous_level": 1.0,
    "left_at": 0,
    "reached_at": 0,
    "shares": [],
}


def migrate(state: dict[str, Any]) -> RunState:
    """`state` is left as it is."""
    upgrades = (_from_format_1, _from_format_2, _from_format_3, _from_format_4, _from_format_5)
    for upgrade in (*upgrades, from_format_6, _from_format_7)[state["format_version"] - 1 :]:
        state = upgrade(state)
    check(state)
    return cast(RunState, state)


def migrate_run_file(content: dict[str, Any]) -> dict[str, Any]:
    """Beside format 6, an `autodrop_run.json` has the scores of a ladder in place of trials."""
    if not (search := content.get("search")):
        return content
    return {**content, "choice": {"trials": trials_of_a_ladder(search)}, "found_lr": search["settled_rate"]}


def _from_format_7(state: dict[str, Any]) -> dict[str, Any]:
    return {
        **state,
        "format_version": 8,
        "guard": {**state["guard"], "losses": [], "candidate_step": 0, "has_new_weights": False, "lost_steps": 0},
        "vectors": {**state["vectors"], "candidate": 0},
        "rate": {**state["rate"], "largest": None},
        "constrained": [],
        "constraint_watch": {"steps": 0, "next_start": 1, "norms": []},
    }


def _from_format_5(state: dict[str, Any]) -> dict[str, Any]:
    return {
        **state,
        "format_version": 6,
        "config": {**state["config"], "find_lr": False, "recover": False},
        "search": {
            "is_on": False,
            "start": None,
            "rungs": [],
            "rate": 0.0,
            "settled_rate": None,
            "rung_steps": 0,
            "last_step": 0,
            "due": 0,
        },
        "rung_snapshots": 0,
        "has_best_statistics": False,
        "guard": {
            "watch": {"first_loss": None, "calm": [], "jump": None},
            "looked_at": state["steps"],
            "good_step": state["steps"],
            "went_back_at": None,
            "trial_limit": None,
            "repeats": 0,
            "level": 1.0,
        },
        "has_good_statistics": False,
        "vectors": {**state["vectors"], "rung": 0, "best": 0, "good": 0},
    }


def _from_format_4(state: dict[str, Any]) -> dict[str, Any]:
    # Each policy saved only the keys that it used.
    unused = {"window": None, "averaged": 0, "ramp_start": None, "measured": 0, "held_share": None}
    policy = {**unused, "is_share_late": False, **state["policy"]}
    return {
        "trainer_step": None,
        **state,
        "format_version": 5,
        "fingerprint": {},
        "written_lately": [],
        "cap": _cap_of_format_4(state),
        "policy": {**policy, "climb": {**_NO_CLIMB, **policy.get("climb", {})}},
        "rate": {"base_rates": None, "ceilings": [], **state["rate"]},
        "jump_test": {"recent_move": 0.0, "follows_a_rewrite": False, **state["jump_test"]},
    }


def _cap_of_format_4(state: dict[str, Any]) -> int | None:
    """Only "auto" saved the length that it planned for. For other runs, any length beyond their end counts as new."""
    if state["config"]["policy"] == "auto" and not state["config"].get("open_ended"):
        return cast(int | None, state["plan"]["total_steps"])
    return None


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    return {
        **state,
        "format_version": 4,
        "vectors": {**state["vectors"], "running": 0},
        "running_steps": [0, 0],
        "has_batch_statistics": False,
        "ending": None,
        "request": None,
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    rate = state["rate"]
    policy = state["policy"]
    is_warming = rate["scheduler_warms_up"] and state["steps"] < rate["warmup_steps"]
    reached = rate["scheduled"] if is_warming else rate["peaks"][: len(rate["scheduled"])]
    if policy["opening_from"] is not None:  # its average is a copy for taking the start back, and is let go
        policy = {**policy, "averaged": 0}
    return {
        **state,
        "format_version": 3,
        "config": {**state["config"], "max_lr": None},
        "policy": {**policy, "climb": {}, "held_share": None},
        "rate": {**rate, "reached": list(reached)},
        "uncounted_steps": 0,
        "written": [],
        "jump_test": {},
    }


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    policy = {**state["policy"], "measured": 0, "opening_from": None}
    if state["config"]["policy"] == "auto":
        # Its snapshots begin today's longer spans. Its angles, over spans of three, must not be fitted with theirs.
        policy |= {"angles": [], "measured": max(0, state["vectors"]["trajectory"] - 1)}
    return {**state, "format_version": 2, "policy": policy, "steps_in_mean": 0}
