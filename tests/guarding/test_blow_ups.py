"""How a blow-up is seen, and what happens where AutoDrop does not go back."""

import math

import numpy as np
import pytest
import torch
from accidents import Accident, GuardedLoop, damaged_moments, findings, held_out_loss, nan_gradient
from helpers import Puppet, Regressor, events, flat, make_trainer, rows
from safetensors.torch import load_file
from transformers import TrainerCallback

from autodrop import AutoDrop

ROTATING = {"save_strategy": "steps", "save_steps": 7, "save_total_limit": 1, "max_steps": 60}


def finite_checkpoints(folder):
    files = {path.parent.name: load_file(path) for path in folder.glob("checkpoint-*/model.safetensors")}
    return {name: all(tensor.isfinite().all() for tensor in file.values()) for name, file in files.items()}


@pytest.mark.parametrize("options", [{}, {"keep_average": True}, {"policy": "paper", "interval": 1000}])
@pytest.mark.parametrize("step", [15, 21])
def test_trainer_stops_before_a_good_checkpoint_is_rotated_away(tmp_path, step, options):
    trainer = make_trainer(tmp_path, [Accident(nan_gradient, step), AutoDrop(recover=False, **options)], **ROTATING)
    with pytest.raises(RuntimeError, match=rf"NaN or infinite by step {step}.*checkpoint-14\. With recover=True"):
        trainer.train()
    assert finite_checkpoints(tmp_path) == {"checkpoint-14": True}
    assert trainer.state.global_step <= 21


def test_the_error_names_the_checkpoint_that_was_resumed(tmp_path):
    make_trainer(tmp_path, [AutoDrop], **{**ROTATING, "max_steps": 14}).train()
    with pytest.raises(RuntimeError, match=r"last good checkpoint is .*checkpoint-14"):
        make_trainer(tmp_path, [Accident(nan_gradient, 16), AutoDrop(recover=False)], **ROTATING).train(
            resume_from_checkpoint=True
        )


@pytest.mark.parametrize(("step", "warmup_steps", "latest"), [(90, 0, 90), (5, 80, 11)])
def test_also_at_the_last_step_and_in_a_warm_up(tmp_path, step, warmup_steps, latest):
    trainer = make_trainer(
        tmp_path, [Accident(nan_gradient, step), AutoDrop(recover=False)], max_steps=90, warmup_steps=warmup_steps
    )
    with pytest.raises(RuntimeError, match=f"by step {step}, and stayed so. No checkpoint was saved,"):
        trainer.train()
    assert trainer.state.global_step == latest


def test_and_where_another_callback_stops_the_run(tmp_path):
    class Stops(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 3

    with pytest.raises(RuntimeError, match="NaN or infinite"):
        make_trainer(
            tmp_path, [Accident(nan_gradient, 3), AutoDrop(recover=False, keep_average=True), Stops], warmup_steps=9
        ).train()


def test_a_callback_that_undoes_the_step_and_an_observer_get_only_a_warning(tmp_path, warned):
    class Undoes(TrainerCallback):
        def on_step_end(self, args, state, control, model, optimizer, **_):
            if not np.isfinite(flat(model)).all():
                model.load_state_dict(Regressor().state_dict())
                optimizer.state.clear()

    for step in (10, 11):
        make_trainer(tmp_path, [Accident(nan_gradient, step), AutoDrop(recover=False), Undoes]).train()
    make_trainer(tmp_path, [Accident(nan_gradient, 10), AutoDrop(observe=True)]).train()
    assert warned().count("weights are NaN or infinite") == 3


def test_an_own_loop_is_warned_with_the_step(warned):
    loop = GuardedLoop({33: nan_gradient}, total_steps=4000, recover=False).run(100)
    assert loop.findings == [(40, "blow-up")]
    assert warned().count("NaN") == 1 and "since step 33" in warned()


def test_a_loss_that_jumps_and_stays_up_is_named_once(warned):
    loop = GuardedLoop({100: damaged_moments}).run(400)
    assert [event for _, event in loop.findings] == ["blow-up"]
    assert "at step 101, and stayed up" in warned()
    assert loop.controller.get_last_lr() == [0]


def spike(step):
    """It heals by itself within a hundred steps."""

    def shift(model, _, by):
        model.second.bias.data += by

    return {step: lambda *run: shift(*run, 30), step + 6: lambda *run: shift(*run, -30)}


def test_a_spike_enters_neither_average():
    calm = GuardedLoop(total_steps=1000, keep_average=True).run(1000)
    (drop,) = events(calm.controller.history)
    loop = GuardedLoop(spike(drop - 23), total_steps=1000, keep_average=True).run(drop + 60)
    with loop.controller.averaged():
        assert held_out_loss(loop.model) < 1.3
    loop.run(940 - drop)
    (later,) = events(loop.controller.history)
    assert later > drop and np.abs(loop.after[later][-3:]).max() < 0.5


def staged_losses(loss_at, steps, **options):
    """The weights creep along a line, so only the loss can tell of anything."""
    puppet = Puppet([100.0], total_steps=1000, **options)
    for step in range(1, steps + 1):
        puppet.model["w"].data += 0.01
        puppet.optimizer.step()
        puppet.controller.step(loss_at(step))
    return puppet.controller.state_dict()


@pytest.mark.parametrize(("steps", "averages"), [(50, 1), (60, 0), (65, 0), (70, 1)])
def test_the_running_average_is_dropped_at_a_jump_and_begins_anew_after_it(steps, averages):
    state = staged_losses(lambda step: 5.0 if 55 < step <= 60 else 1.0, steps, keep_average=True)
    assert state["vectors"]["running"] == averages


@pytest.mark.parametrize(("late_loss", "good_step"), [(1.0, 60), (1.07, 40)])
def test_a_loss_that_is_somewhat_up_vouches_for_no_weights(late_loss, good_step):
    state = staged_losses(lambda step: late_loss if step > 70 else 1.0, 80, recover=True)
    assert state["guard"]["good_step"] == good_step


def test_a_collapse_early_in_a_warm_up_is_seen_and_so_is_the_next():
    """The losses, in tens of steps, are those of a post-norm transformer that falls back to guessing by frequency."""
    means = [3.99, 3.36, 3.13, 2.87, 2.77, 2.79, 2.75, 2.90, 3.27, 3.40, 3.27, 2.73, 2.83, 2.91, 3.18, 3.34, 3.37]
    options = {"warmup_steps": 200, "recover": True}
    state = staged_losses(lambda step: means[(step - 1) // 10] + 0.1 * (-1) ** step, 170, **options)
    assert findings(state["history"]) == [(110, "recovery"), (170, "recovery")]


def test_a_collapse_that_creeps_is_seen():
    means = [3.87, 3.34, 3.18, 2.85, 2.77, 2.80, 2.81, 2.94, 2.99, 3.15, 3.19, 3.29, 3.28, 3.31]
    state = staged_losses(lambda step: means[(step - 1) // 10] + 0.1 * (-1) ** step, 140, recover=True)
    assert findings(state["history"])[0] == (120, "recovery") and state["guard"]["good_step"] <= 60


def test_blocks_that_differ_as_batches_sorted_by_length_do_are_no_blow_up():
    state = staged_losses(lambda step: 2.0 - 0.2 * ((step - 1) // 10 % 5), 400, recover=True)
    assert findings(state["history"]) == []


@pytest.mark.parametrize(
    ("loss", "words"), [(torch.ones(2), r"shape \[2\]"), ("1.0", "a str"), ({"loss": 1}, "a dict")]
)
def test_the_loss_must_be_one_number(loss, words):
    with pytest.raises(TypeError, match=words):
        GuardedLoop().controller.step(loss)


def test_losses_that_a_scaler_skips_are_no_blow_up(warned):
    loop = GuardedLoop(recover=True).run(50)
    for _ in range(3):
        for _ in range(4):
            loop.controller.step(math.inf)
        loop.run(10)
    assert loop.findings == [] and warned() == ""


def test_looks_do_not_put_off_the_ramp_where_the_trainable_weights_keep_changing():
    def alternate(model, _):
        model.first.requires_grad_(not model.first.weight.requires_grad)

    loop = GuardedLoop(dict.fromkeys(range(10, 1000, 10), alternate), total_steps=1000).run(900)
    assert events(loop.controller.history)


def test_epochs_of_a_calm_trainer_run_raise_no_alarm(tmp_path):
    callback = AutoDrop()
    make_trainer(tmp_path, [callback], data=rows(200), max_steps=400, learning_rate=0.01).train()
    assert findings(callback.history) == []


def test_the_checkpoint_that_is_called_good_is_from_before_a_jump(tmp_path):
    callbacks = [Accident(damaged_moments, 95), Accident(nan_gradient, 140), AutoDrop(recover=False)]
    options = {"max_steps": 300, "learning_rate": 0.003, "save_strategy": "steps", "save_steps": 25}
    with pytest.raises(RuntimeError, match=r"good checkpoint is .*checkpoint-75"):
        make_trainer(tmp_path, callbacks, data=rows(1200), **options).train()


def test_a_loss_that_is_up_does_not_put_off_the_ramp():
    state = staged_losses(lambda step: 5.0 if step > 740 else 1.0, 800)
    assert events(state["history"]) == [800]


def test_a_rise_that_no_score_confirms_is_no_blow_up_in_the_verdict():
    verdict = GuardedLoop({100: damaged_moments}).run(400).controller._attachment.run.reporter.verdict
    assert "could not tell whether the data or the weights" in verdict[2] and "blow-up" not in " ".join(verdict)
