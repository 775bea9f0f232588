"""`find_lr` on real Trainers."""

import itertools
import math
from types import SimpleNamespace

import pytest
import torch
from helpers import Regressor, batch, everything, rows
from rehearsing import STEPS, TRIAL_STEPS, all_that_shows, generators, held_out_loss, trained, trainer_for
from transformers import Trainer, TrainerCallback, set_seed

from autodrop import AutoDrop, find_lr


def find(folder, budget=None, callbacks=(), **arguments):
    return find_lr(trainer_for(folder, callbacks, **arguments), budget)


def rounds_of(found):
    return [list(trials) for _, trials in itertools.groupby(found.trials, lambda trial: trial["round"])]


def test_its_rate_is_as_good_as_a_sweeps_and_the_same_from_any_start(tmp_path, said):
    answers = [find(tmp_path, learning_rate=rate) for rate in (1e-6, 2e-4, 0.02, 3.0)]
    assert len({(found.low, found.rate, found.high) for found in answers}) == 1
    found = answers[0]
    rates = [found.rate, *(10 ** (power / 2) for power in range(-7, 0))]
    ours, *swept = (held_out_loss(trained(tmp_path, [], learning_rate=rate).model) for rate in rates)
    assert ours < 1.02 * min(swept) < min(swept[0], swept[-1])
    assert found.low < found.rate < found.high <= 5.1 * found.low
    assert (found.given, found.batch_size, found.steps) == (1e-6, 8, STEPS)
    assert f"Pass the rate {found.rate:g}." in said()[0] and "150 steps in batches of 8" in said()[0]


def own_optimizer(model):
    groups = [{"params": model.first.parameters(), "lr": 1e-4}, {"params": model.second.parameters(), "lr": 1e-3}]
    return {"optimizers": (torch.optim.AdamW(groups), None)}


@pytest.mark.parametrize(
    ("callbacks", "options", "arguments"),
    [
        (list, dict, {}),
        (lambda: [AutoDrop()], dict, {"gradient_accumulation_steps": 2, "bf16": True}),
        (list, own_optimizer, {"eval_on_start": True, "skip_memory_metrics": False}),
    ],
    ids=["plain", "with AutoDrop", "own optimizer"],
)
def test_the_trainer_then_trains_as_if_it_had_not_been_asked(tmp_path, callbacks, options, arguments):
    def run(asks):
        set_seed(0)
        model = Regressor(hidden=40, dropout=0.1)
        given = {} if options is dict else options(model)
        trainer = trainer_for(tmp_path / str(asks), callbacks(), model, trainer_options=given, **arguments)
        if asks:
            before = everything(model), generators(), trainer.state, list(trainer.callback_handler.callbacks)
            groups = trainer.optimizer and trainer.optimizer.state_dict()
            find_lr(trainer)
            assert groups == (trainer.optimizer and trainer.optimizer.state_dict())
            assert before == (everything(model), generators(), trainer.state, trainer.callback_handler.callbacks)
            assert list((tmp_path / "True").iterdir()) == []
        trainer.train()
        trainer.state.log_history = [line for line in trainer.state.log_history if "loss" in line]
        return all_that_shows(trainer)

    assert run(asks=True) == run(asks=False)


def test_the_answer_can_be_given_to_the_same_trainer(tmp_path):
    trainer = trainer_for(tmp_path, [], learning_rate=1e-5)
    trainer.args.learning_rate = rate = find_lr(trainer).rate
    trainer.train()
    assert everything(trainer.model) == everything(trained(tmp_path, [], learning_rate=rate).model)


def test_neftune_is_not_left_to_add_its_noise_twice(tmp_path):
    class Embeds(Regressor):
        def get_input_embeddings(self):
            return self.first

        def forward(self, x, labels):
            return super().forward(x[:, None], labels[:, None])

    model = Embeds()
    find(tmp_path, model=model, neftune_noise_alpha=1.0)
    assert not model.first._forward_hooks


def test_trackers_hear_nothing_and_callbacks_of_the_step_take_part(tmp_path):
    heard = []

    class Tracker(TrainerCallback):
        def on_train_begin(self, *_, **__):
            heard.append("a run")

        def on_log(self, *_, **__):
            heard.append("a log")

    class Freezes(TrainerCallback):
        def on_pre_optimizer_step(self, *_, model, **__):
            model.zero_grad()

    assert find(tmp_path, callbacks=[Tracker, Freezes]).rate is None
    assert heard == []


def test_where_nothing_is_learnt_it_tries_longer_and_then_names_only_the_harm(tmp_path):
    model = Regressor(hidden=40)
    torch.nn.init.zeros_(model.second.weight), torch.nn.init.zeros_(model.second.bias)
    noise = [{"x": row["x"], "labels": batch(index + 1, 1)["x"][0, :3]} for index, row in enumerate(rows(1200))]
    found = find(tmp_path, model=model, data=noise)
    assert (found.low, found.rate, found.high) == (None, None, None)
    assert [len(trials[0]["losses"]) for trials in rounds_of(found)] == [TRIAL_STEPS, 4 * TRIAL_STEPS]
    assert "no rate to give" in repr(found) and f"did harm was {found.harmful:.2g}" in repr(found)


@pytest.fixture
def a_second_a_step(monkeypatch):
    clock, step = SimpleNamespace(now=0.0), Trainer.training_step
    monkeypatch.setattr("autodrop.hosts.trainer_finder.time", SimpleNamespace(monotonic=lambda: clock.now))

    def slowly(*args, **kwargs):
        clock.now += 1
        return step(*args, **kwargs)

    monkeypatch.setattr(Trainer, "training_step", slowly)
    return clock


def test_a_budget_buys_longer_trials_on_other_batches_and_a_narrower_range(tmp_path, a_second_a_step):
    quick = find(tmp_path)
    a_second_a_step.now = 0
    thorough = find(tmp_path, "8m")
    at_zero = [trials[0]["losses"] for trials in rounds_of(thorough)]
    assert [len(losses) for losses in at_zero] == [10, 20, 40] and len({losses[0] for losses in at_zero}) == 3
    assert a_second_a_step.now <= 480 and thorough.high / thorough.low < 0.9 * quick.high / quick.low


def test_a_stream_that_runs_dry_leaves_the_answer_so_far(tmp_path):
    class Once(torch.utils.data.IterableDataset):
        rest = iter(rows(12 * 8))

        def __iter__(self):
            return self.rest

    found = find(tmp_path, "1h", data=Once())
    assert 0.004 < found.rate < 0.04 and len(rounds_of(found)) < 3


def test_a_budget_that_is_too_small_gives_no_rate(tmp_path, a_second_a_step):
    found = find(tmp_path, 35, learning_rate=1e-6)
    assert found.rate is None and "the budget ran out" in repr(found) and a_second_a_step.now == 36


def test_bad_input_is_refused_at_once_and_an_error_leaves_the_trainer_too(tmp_path):
    with pytest.raises(TypeError, match="takes a Trainer"):
        find_lr(Regressor())
    with pytest.raises(ValueError, match="budget='soon'"):
        find(tmp_path, "soon")
    with pytest.raises(ValueError, match="above zero"):
        find(tmp_path, learning_rate=0.0)
    trainer = trainer_for(tmp_path, [], data=[{**row, "labels": row["labels"] * math.nan} for row in rows()])
    callbacks = list(trainer.callback_handler.callbacks)
    with pytest.raises(RuntimeError, match=r"cannot search for the rate.*even at the rate zero"):
        find_lr(trainer)
    assert (trainer.optimizer, trainer.is_in_train, trainer.callback_handler.callbacks) == (None, False, callbacks)


def test_the_picture_has_the_trials_the_rates_and_the_range(tmp_path):
    pytest.importorskip("matplotlib")
    found = find(tmp_path, learning_rate=1e-3)
    figure = found.plot(tmp_path / "found.svg")
    scores, losses = figure.axes
    by_rate = sorted(found.trials, key=lambda trial: trial["rate"])
    assert [list(line.get_ydata()) for line in losses.lines] == [trial["losses"] for trial in by_rate]
    assert list(scores.lines[0].get_xdata()) == [trial["rate"] for trial in by_rate[1:]]
    assert [line.get_xdata()[0] for line in scores.lines[-2:]] == [1e-3, found.rate]
    (span,) = scores.patches
    assert (span.get_x(), span.get_x() + span.get_width()) == pytest.approx((found.low, found.high))
    assert found.headline() in (tmp_path / "found.svg").read_text() and figure._repr_png_().startswith(b"\x89PNG")
