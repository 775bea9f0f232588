"""The answers as Markdown, each with the loss that the regret benchmark's sweep has at that rate."""

import math
from collections import defaultdict
from statistics import fmean, geometric_mean, median

import numpy as np

from ..regret.methods import BASELINE
from ..regret.plan import HELD_OUT_SEED, make_plan
from ..regret.results import Results
from ..regret.runs import Result
from ..regret.tables import markdown
from ..regret.tasks import TASKS

TITLES = {
    "find-lr": "`autodrop.find_lr`",
    "lightning": "Lightning's `lr_find`",
    "fastai": "fastai's `lr_find`",
    "optuna": "Optuna, with pruning",
}


class Sweep:
    """Linear decay after a warm-up, at each rate that both tuning seeds have."""

    def __init__(self, regret: Results, task: str) -> None:
        self._regret = regret
        self._best = make_plan(regret, task, BASELINE).columns["tuned"]
        self.best_rate = self._best[0].rate
        by_rate = defaultdict(list)
        for run in regret.current():
            if (run["task"], run["method"]) == (task, "linear-warmup") and run["seed"] < HELD_OUT_SEED:
                by_rate[run["rate"]].append(run)
        self._runs = {rate: runs for rate, runs in sorted(by_rate.items()) if len(runs) == HELD_OUT_SEED}

    def regret_at(self, rate: float, split: str) -> float:
        """Beyond its ends the curve is taken as level, which flatters an answer that is far off."""
        best = geometric_mean(self._regret.loss(run, split) for run in self._best)
        known = {at: runs for at, runs in self._runs.items() if all(run[split]["loss"] for run in runs)}
        losses = [fmean(math.log(run[split]["loss"]) for run in runs) for runs in known.values()]
        return math.exp(np.interp(math.log(rate), np.log(list(known)), losses)) / best


def document(searches: list[Result], regret: Results) -> str:
    sweeps = {task: Sweep(regret, task) for task in dict.fromkeys(search["task"] for search in searches)}
    ours = [search for search in searches if "range" in search]
    sections = {
        "The cost of each answer": _costs([one for one in searches if one["seed"] == HELD_OUT_SEED], sweeps),
        "The range": _coverage(ours, sweeps),
        "Each answer of `find_lr`": _answers(ours, sweeps),
    }
    return "\n\n".join(["# Finders", *(f"## {title}\n\n{markdown(rows)}" for title, rows in sections.items())]) + "\n"


def _costs(searches: list[Result], sweeps: dict[str, Sweep]) -> list[list[str]]:
    def regrets(own: list[Result], reading: str, split: str) -> list[float]:
        """With no answer, the user keeps the usual rate."""
        return [sweeps[one["task"]].regret_at(one["rates"].get(reading) or one["rate"], split) for one in own]

    def cell(values: list[float]) -> str:
        return f"{geometric_mean(values):.3f} ({max(values):.3f})"

    rows = [["finder", "best reading", "test regret (worst task)", "mean steps", "no answer"]]
    for name, title in TITLES.items():
        if own := [one for one in searches if one["method"] == name]:
            reading = min(own[0]["rates"], key=lambda key: geometric_mean(regrets(own, key, "validation")))
            steps, silent = fmean(one["steps"] for one in own), sum(not one["rates"][reading] for one in own)
            rows.append(
                [title, reading, cell(regrets(own, reading, "test")), f"{steps:.0f}", f"{silent} of {len(own)}"]
            )
    usual = [sweep.regret_at(TASKS[task].usual_rate, "test") for task, sweep in sweeps.items()]
    return [*rows, ["none: the usual rate", "", cell(usual), "0", ""]]


def _coverage(searches: list[Result], sweeps: dict[str, Sweep]) -> list[list[str]]:
    groups = {
        "all": searches,
        "held-out tasks, three seeds": [one for one in searches if TASKS[one["task"]].is_held_out],
        "the other tasks, on the held-out seed": [one for one in searches if not TASKS[one["task"]].is_held_out],
    }
    rows = [["searches", "with an answer", "the sweep's best rate is in the range", "median width"]]
    for title, own in groups.items():
        if answered := [one for one in own if one["rates"][""]]:
            inside = sum(one["range"][0] <= sweeps[one["task"]].best_rate <= one["range"][1] for one in answered)
            width = median(one["range"][1] / one["range"][0] for one in answered)
            rows.append([title, f"{len(answered)} of {len(own)}", f"{inside} of {len(answered)}", f"{width:.1f}-fold"])
    return rows


def _answers(searches: list[Result], sweeps: dict[str, Sweep]) -> list[list[str]]:
    rows = [["task", "seed", "the sweep's best", "answer", "range", "steps"]]
    for one in sorted(searches, key=lambda one: (list(TASKS).index(one["task"]), one["seed"])):
        rate, (low, high) = one["rates"][""], one["range"]
        answer = [f"{rate:g}", f"{low:g} to {high:g}"] if rate else ["none", ""]
        best = f"{sweeps[one['task']].best_rate:g}"
        rows.append([TASKS[one["task"]].title, str(one["seed"]), best, *answer, str(one["steps"])])
    return rows
