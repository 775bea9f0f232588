"""The rules decide as they did when their version was set. Benchmark results are keyed by that version."""

import pytest
import traces


@pytest.mark.parametrize("name", traces.RUNS)
def test_recorded_measurements_give_the_recorded_decisions(name):
    trace = traces.read()[name]
    replayed = traces.replay(trace["measurements"], **trace["options"])
    assert replayed["rates"] == pytest.approx(trace["rates"], rel=1e-12)
    for ours, recorded in zip(replayed["history"], trace["history"], strict=True):
        assert (ours["step"], ours["event"]) == (recorded["step"], recorded["event"])


def test_the_traces_hold_every_kind_of_decision():
    seen = {record["event"] for trace in traces.read().values() for record in trace["history"]}
    assert seen == {None, "climb", "settled", "saturated", "deadline", "finish", "drop"}
