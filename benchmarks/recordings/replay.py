"""Gives the recorded trials to AutoDrop's rule, and reads the loss at its choice off the recorded curve."""

import math
from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from autodrop.rehearsal.choice import Comparison, Limits, Trial, trial_steps
from autodrop.rehearsal.effect import Baseline

from ..regret.methods import BASELINE
from ..regret.plan import make_plan
from ..regret.results import Results
from ..regret.runs import Result
from ..regret.tasks import TASKS

#: Times the tuned rate, and whether the rate may rise.
STARTS = {
    "÷ 100, with `find_lr`": (0.01, True),
    "÷ 10, with `find_lr`": (0.1, True),
    "tuned": (1, False),
    "× 3": (3, False),
    "× 10": (10, False),
    "× 100": (100, False),
}
# Each start is also tried to either side, between the points of the sweep.
OFFSETS = (10**-0.25, 1, 10**0.25)


@dataclass(frozen=True)
class Outcome:
    regret: float
    share: float  # of the run's steps, that the trials took
    is_kept: bool


def trial_at(recorded: Result, rate: float) -> Trial:
    """That of the nearest rate, since a blend of two would hide what is erratic. Below them all, it shrinks in step."""
    (_, *rates), (at_zero, *losses) = recorded["options"]["rates"], recorded["losses"]
    if rate < rates[0]:
        return Trial(rate, [a + rate / rates[0] * (b - a) for a, b in zip(at_zero, losses[0], strict=False)])
    return Trial(rate, losses[int(np.abs(np.log(rates) - math.log(rate)).argmin())])


def choose(recorded: Result, given: float, *, may_rise: bool) -> tuple[float, int]:
    """The rate, and the steps that its trials take."""
    task = TASKS[recorded["task"]]
    limits = Limits(given, may_rise=may_rise, uses_sgd=task.uses_sgd, repeats_data=task.repeats_data)
    trials, rate = [trial_at(recorded, 0.0)], given
    baseline = Baseline(trials[0].losses)
    while rate is not None:
        losses = trial_at(recorded, rate).losses
        ruined_at = next((steps for steps in range(len(losses)) if baseline.is_ruined_by(losses[:steps])), None)
        trials.append(Trial(rate, losses[:ruined_at]))
        rate = Comparison(trials, limits).next_rate()
    return Comparison(trials, limits).rate(), sum(len(trial.losses) for trial in trials)


def replay(recorded: Result, curve: dict[float, float], given: float, *, may_rise: bool) -> Outcome:
    """`curve` has the regret by rate. Beyond its ends it is taken as level, which flatters a choice that is far off."""
    chosen, steps = choose(recorded, given, may_rise=may_rise)
    rates = sorted(curve)
    regret = math.exp(np.interp(math.log(chosen), np.log(rates), np.log([curve[rate] for rate in rates])))
    return Outcome(regret, steps / TASKS[recorded["task"]].steps, chosen == given)


def outcomes(recordings: list[Result], regret: Results) -> dict[str, dict[str, list[Outcome]]]:
    """By start and task."""
    whole_runs = [run for run in (*recordings, *regret.current()) if run["method"] in ("whole run", "linear-warmup")]
    found: dict[str, dict[str, list[Outcome]]] = {start: defaultdict(list) for start in STARTS}
    for recorded in recordings:
        task, seed = recorded["task"], recorded["seed"]
        if recorded["method"] == "trials" and recorded["options"]["steps"] == trial_steps(TASKS[task].steps):
            best = regret.loss(make_plan(regret, task, BASELINE).columns["tuned"][seed], "validation")
            own = [run for run in whole_runs if (run["task"], run["seed"]) == (task, seed)]
            curve = {run["rate"]: (run["validation"]["loss"] or math.inf) / best for run in own}
            for start, (factor, may_rise) in STARTS.items():
                rates = (recorded["rate"] * factor * offset for offset in OFFSETS)
                found[start][task] += [replay(recorded, curve, rate, may_rise=may_rise) for rate in rates]
    return found


def table(found: dict[str, dict[str, list[Outcome]]]) -> str:
    def regret(results: list[Outcome]) -> float:
        return math.exp(fmean(math.log(result.regret) for result in results))

    together = [[result for results in tasks.values() for result in results] for tasks in found.values()]
    rows = [["validation regret", *found], ["---"] * (len(found) + 1)]
    rows += [[task, *(f"{regret(tasks[task]):.3f}" for tasks in found.values())] for task in found["tuned"]]
    rows.append(["geometric mean", *(f"{regret(results):.3f}" for results in together)])
    rows.append(["trials, of the run", *(f"{fmean(r.share for r in results):.0%}" for results in together)])
    rows.append(["rate kept", *(f"{fmean(r.is_kept for r in results):.0%}" for results in together)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
