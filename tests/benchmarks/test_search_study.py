import json
from dataclasses import replace
from itertools import islice

import pytest
import torch
from torch import nn

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.regret.__main__ import main as regret
from benchmarks.regret.training import Training
from benchmarks.search.__main__ import main
from benchmarks.search.designs import CLIMBS, DESIGNS, RECOMMENDED
from benchmarks.search.driver import search
from benchmarks.search.experiments import search_and_hold
from benchmarks.search.ladder import best_rung
from benchmarks.search.probe import probe_losses
from benchmarks.search.replay import interpolate, replay

LONGER_TOY = replace(TOY, steps=120, seeds=1)


def test_scoring_leaves_no_trace():
    model = nn.Sequential(nn.BatchNorm2d(1), nn.Flatten(), nn.Dropout(), nn.Linear(4, 3))
    batches = [(torch.randn(5, 1, 2, 2), torch.arange(5) % 3)]
    state, random_state = {name: value.clone() for name, value in model.state_dict().items()}, torch.get_rng_state()
    zeros = [torch.zeros_like(parameter) for parameter in model.parameters()]
    assert probe_losses(model, batches, zeros) == (1.09861,)  # the logarithm of three classes
    torch.testing.assert_close(dict(model.state_dict()), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert all(module.training for module in model.modules())


def test_the_search_skips_the_probe_and_ends_on_the_best_weights():
    training = Training(LONGER_TOY, 0.1, 0, None)
    optimizer = training.usual_optimizer()
    ladder, used = search(training, optimizer, CLIMBS["doubling"], lambda ladder: len(ladder) == 11)
    probe = list(islice(Training(LONGER_TOY, 0.1, 0, None).batches, 8))
    assert best_rung(ladder) not in (ladder[0], ladder[-1])
    assert probe_losses(training.model, probe, training.parameters) == best_rung(ladder).losses
    assert (used, optimizer.state[training.parameters[0]]["step"]) == (38, 30)


@pytest.mark.parametrize(("batch_size", "differs"), [(2, False), (8, True)])
def test_linear_decay_replaces_the_hold_only_over_several_epochs(batch_size, differs):
    losses = set()
    for decays in (False, True):
        training = Training(replace(LONGER_TOY, batch_size=batch_size), 0.01, 0, None)
        search_and_hold(training, replace(DESIGNS["decaying"], decays=decays), find_lr=False)
        losses.add(training.evaluate("validation")["loss"])
    assert len(losses) == 1 + differs


@pytest.mark.parametrize(("factor", "regret"), [(2, 1.1), (8, 1.331), (1000, 1.6), (1 / 4, 1.0)])
def test_regret_is_interpolated_and_never_falls_beyond_the_ends(factor, regret):
    assert interpolate({1: 1.0, 4: 1.21}, factor) == pytest.approx(regret)


def test_a_replay_settles_where_the_whole_run_does(set_tasks, tmp_path, capsys):
    set_tasks(toy=LONGER_TOY, secret=replace(TOY, is_held_out=True))
    regret(["run", "--output", str(tmp_path), "--methods", "linear"])
    folders = ["--output", str(tmp_path / "search"), "--rates", str(tmp_path)]
    main(["holds", *folders])
    for command in ("ladders", "trials"):
        main([command, *folders, "--designs", RECOMMENDED, "prototype", "--columns", "× 100"])
    results = [json.loads(line) for line in (tmp_path / "search/results.jsonl").read_text().splitlines()]
    assert all(result["task"] == "toy" and "test" not in result for result in results)

    last = {result["method"]: result for result in results}
    for design, climb in ((RECOMMENDED, "doubling"), ("prototype", "repeating-leaky")):
        replayed = replay(DESIGNS[design], last[climb], find_lr=False)
        assert last[design]["settled_rate"] == pytest.approx(replayed, rel=0.01)
        assert replayed < last[design]["rate"] / 10

    capsys.readouterr()
    main(["table", *folders])
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| the prototype |"))
    assert [bool(cell.strip()) for cell in row.split("|")[2:-1]] == [False, False, False, True, False, False, False]
