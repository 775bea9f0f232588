"""Brings the state of earlier formats up to the present one."""

from typing import Any


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """`state` is left as it is."""
    state = _from_format_1(state) if state["format_version"] == 1 else state
    state = _from_format_2(state) if state["format_version"] == 2 else state
    state = _from_format_3(state) if state["format_version"] == 3 else state
    return {**state, "policy": {"is_share_late": False, **state["policy"]}}  # optional in format 4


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
    rate, policy = state["rate"], state["policy"]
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
