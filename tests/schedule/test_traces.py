"""The rules decide as they did when their version was set. Benchmark results are keyed by that version."""

import numpy as np
import pytest
import reference
import traces
from helpers import Puppet, stage_measurements

from autodrop.schedule import Measurement


@pytest.mark.parametrize("name", traces.RUNS)
def test_recorded_measurements_give_the_recorded_decisions(name):
    trace = traces.read()[name]
    replayed = traces.replay(trace["measurements"], **trace["options"])
    assert replayed["rates"] == pytest.approx(trace["rates"], rel=1e-12)
    for ours, recorded in zip(replayed["history"], trace["history"], strict=True):
        assert (ours["step"], ours["event"]) == (recorded["step"], recorded["event"])


def test_the_traces_hold_every_kind_of_decision():
    seen = {record["event"] for trace in traces.read().values() for record in trace["history"]}
    assert seen == {None, "saturated", "deadline", "finish", "drop"}


@pytest.mark.parametrize("name", [name for name in traces.RUNS if "rate" in name])
def test_the_default_rule_is_that_of_the_reference(name):
    trace = traces.read()[name]
    options, angles = trace["options"], (angle for angle, _ in trace["measurements"])
    rule = reference.DefaultRule(angles.__next__, traces.STEPS, options.get("warmup_steps", 0), traces.MOMENTUM)
    assert trace["rates"] == pytest.approx([options["lr"] * level for level in rule.levels])


@pytest.mark.parametrize("seed", range(30))
def test_also_on_angles_that_wander(seed):
    generator = np.random.default_rng(seed)
    total, warmup = [(400, 0), (400, 40), (250, 0)][seed % 3]
    moods = generator.choice([30, 60, 80, 90, 105], 8).repeat(25)
    measurements = list(moods + generator.normal(size=200))
    puppet, remaining = Puppet([1.0], lr=1.0, total_steps=total, warmup_steps=warmup), iter(measurements)

    stage_measurements(puppet.controller, lambda _: Measurement(next(remaining)))
    rates = traces.drive(puppet.controller, lambda step: puppet.move_to([step]), None)["rates"]
    assert rates == pytest.approx(reference.DefaultRule(iter(measurements).__next__, total, warmup).levels)
