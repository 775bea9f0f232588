from dataclasses import replace

import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.accidents import __main__ as command
from benchmarks.accidents import calm


def test_only_the_guards_survive_a_nan(set_tasks, tmp_path, monkeypatch):
    set_tasks(toy=replace(TOY, steps=200))
    accidents = {name: command.ACCIDENTS[name] for name in ("none", "a NaN gradient")}
    for name, value in {"RATES": {"toy": 1e-3}, "SEEDS": (0,), "ACCIDENTS": accidents}.items():
        monkeypatch.setattr(command, name, value)
    monkeypatch.setattr(command, "prepare_process", lambda: None)
    for verb in ("run", "publish"):
        command.main([verb, "--output", str(tmp_path)])
    undisturbed, accident = (tmp_path / "results.md").read_text().splitlines()[-2:]
    assert undisturbed == "| none | 1.000 | 1.000 | 1.000 (0) |"
    _, unguarded, skipping, recovering = accident.strip("| ").split(" | ")
    assert (unguarded, recovering[-3:]) == ("NaN", "(1)")
    assert max(float(skipping), float(recovering[:-4])) < 1.5


def test_no_calm_run_is_touched(monkeypatch, capsys):
    monkeypatch.setattr(calm, "prepare_process", lambda: None)
    calm.main(["--runs", str(len(calm.QUIRKS))])
    assert capsys.readouterr().out.splitlines() == [f"{quirk}: 0 of 1 runs" for quirk in calm.QUIRKS]
