"""Going back to the last good weights."""

import copy
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from accidents import Accident, GuardedLoop, damaged_moments, findings, held_out_loss, nan_gradient
from helpers import HELD, Normalised, Regressor, batch, everything, flat, make_trainer, rows
from transformers import Trainer

from autodrop import AutoDrop
from autodrop.weights import memory


def undisturbed():
    return held_out_loss(GuardedLoop().run(400).model)


def went_back_to(loop, step):
    kept = [loop.after[0], *loop.before_controller]  # ahead of any average of that step
    return [earlier for earlier in range(step) if np.array_equal(kept[earlier], loop.after[step])]


@pytest.mark.parametrize("options", [{}, {"keep_average": True}, {"passes_loss": False}])
def test_a_calm_run_is_the_same_bit_for_bit(options):
    plain, guarded = (GuardedLoop(model=Normalised(), recover=recover, **options).run(400) for recover in (False, True))
    assert everything(plain.model) == everything(guarded.model)
    assert plain.controller.history == guarded.controller.history


@pytest.mark.parametrize(
    ("accident", "step", "passes_loss"),
    [
        (nan_gradient, 1, True),
        (nan_gradient, 150, True),
        (nan_gradient, 150, False),
        (nan_gradient, 400, True),
        (damaged_moments, 150, True),
        (damaged_moments, 300, True),
    ],
)
def test_a_first_accident_is_undone_at_the_same_rate(accident, step, passes_loss, warned):
    loop = GuardedLoop({step: accident}, recover=True, passes_loss=passes_loss).run(400)
    ((seen, event),) = loop.findings
    (good,) = went_back_to(loop, seen)
    assert event == "recovery" and step - 60 < good < step <= seen <= step + 40
    assert f"Going back to the weights of step {good}, and on at the same rate" in warned()
    assert held_out_loss(loop.model) < 1.03 * undisturbed()


def test_also_at_the_first_step():
    assert held_out_loss(GuardedLoop({1: nan_gradient}, recover=True).run(400).model) < 1.03 * undisturbed()


@pytest.mark.parametrize("wrap", [torch.nn.utils.parametrizations.spectral_norm, torch.nn.utils.spectral_norm])
def test_buffers_that_the_nan_has_reached_go_back_too(wrap):
    model = Regressor(hidden=20)
    wrap(model.second)
    loop = GuardedLoop({153: nan_gradient}, model=model, recover=True).run(400)
    assert [event for _, event in loop.findings] == ["recovery"]
    assert held_out_loss(model) < 2


def test_with_no_room_on_the_host_the_good_weights_wait_on_disk(tmp_path, monkeypatch):
    expected = GuardedLoop({153: nan_gradient}, recover=True).run(200)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=0))
    loop = GuardedLoop({153: nan_gradient}, recover=True, output_dir=tmp_path).run(200)
    assert everything(loop.model) == everything(expected.model)


def test_the_rate_warms_up_afterwards_and_batch_norm_is_mended():
    loop = GuardedLoop({30: nan_gradient}, model=Normalised(), recover=True, total_steps=1000).run(70)
    assert loop.findings == [(30, "recovery")]
    assert loop.rates[30:52] == pytest.approx([0.01 * HELD * min(1, step / 20) for step in range(1, 23)])
    late = GuardedLoop({22: nan_gradient}, model=Normalised(), recover=True, total_steps=1000).run(70)
    assert held_out_loss(late.model) < 2


def test_weights_count_as_good_only_after_later_steps():
    """The damage is done at a step whose weights are copied, and shows only in the next loss."""
    for step in range(100, 125):
        loop = GuardedLoop({step: damaged_moments}, recover=True).run(170)
        assert went_back_to(loop, loop.findings[0][0])[0] < step


def test_a_repeat_halves_the_rate_but_not_a_late_one(warned):
    loop = GuardedLoop(dict.fromkeys([30, 80, 400], nan_gradient), recover=True, total_steps=None, interval=10)
    loop.run(110)
    assert loop.rates[-1] == 0.005 and "half the rate" in warned()
    loop.run(320)
    assert warned().count("half the rate") == 1 and len(loop.findings) == 3


def test_it_gives_up_with_good_weights_in_the_model():
    loop = GuardedLoop(dict.fromkeys(range(100, 400), nan_gradient), recover=True)
    with pytest.raises(RuntimeError, match=r"Going back has not helped.*good weights of step (\d+)") as error:
        loop.run(400)
    good = int(str(error.value).split("good weights of step ")[1].partition(".")[0])
    assert good < 100 and np.array_equal(flat(loop.model), loop.after[good])


def harder_from(first_step):
    def data(step, rows):
        noise = 3 * torch.randn(rows["labels"].shape, generator=torch.Generator().manual_seed(-step))
        return {**rows, "labels": rows["labels"] + noise} if step >= first_step else rows

    return data


def test_with_a_probe_a_change_of_data_is_left_alone():
    def run(recover):
        model = Regressor(hidden=20)
        options = {"data": harder_from(150), "model": model, "recover": recover}
        return GuardedLoop(probe=lambda: model(**batch(-2, 64))["loss"], **options).run(400)

    assert run(True).findings == []


def test_with_none_going_back_shows_that_it_was_the_data():
    loop = GuardedLoop(data=harder_from(150), recover=True, total_steps=1000).run(400)
    assert [event for _, event in loop.findings] == ["recovery", "false alarm"]
    assert loop.rates[250] == 0.01 * HELD
    loop.controller.close()
    assert "No blow-up was seen." in loop.controller._attachment.run.reporter.verdict


def test_a_spike_that_heals_is_left_alone():
    def burst(step, rows):
        return {**rows, "labels": rows["labels"] * (5 if 150 <= step < 155 else 1)}

    plain, guarded = (GuardedLoop(data=burst, recover=recover).run(400) for recover in (False, True))
    assert guarded.findings == []
    assert np.array_equal(flat(plain.model), flat(guarded.model))


@pytest.mark.parametrize("accident", [nan_gradient, damaged_moments])
def test_a_resume_at_any_step_recovers_too(accident):
    whole, saved = GuardedLoop({101: accident}, recover=True).run(90), []
    for _ in range(55):
        saved.append(copy.deepcopy([part.state_dict() for part in (whole.model, whole.optimizer, whole.controller)]))
        whole.run(1)
    expected = held_out_loss(whole.run(55).model)
    for step, states in list(enumerate(saved, start=90))[::2]:
        loop = GuardedLoop({101: accident}, recover=True)
        for part, state in zip((loop.model, loop.optimizer, loop.controller), states, strict=True):
            part.load_state_dict(state)
        loop.step = step
        assert held_out_loss(loop.run(200 - step).model) < 1.1 * expected, f"from step {step}"
        assert [event for _, event in loop.findings] == ["recovery"]


def test_it_is_refused_beside_observe_and_with_no_room(monkeypatch):
    with pytest.raises(ValueError, match="recover=True is not allowed"):
        AutoDrop(recover=True, observe=True)
    monkeypatch.setattr(memory, "_HOST_SHARE", 0)
    with pytest.raises(MemoryError, match="recover=True needs two copies"):
        GuardedLoop(recover=True)


class InOrder(Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def train(folder, *callbacks, data=None, **arguments):
    arguments = {"max_steps": 300, "per_device_train_batch_size": 8, "gradient_accumulation_steps": 2, **arguments}
    data = data or rows(4800)
    trainer = make_trainer(
        folder, list(callbacks), Regressor(hidden=20), data, InOrder, learning_rate=0.01, **arguments
    )
    trainer.train()
    return trainer


@pytest.mark.parametrize(("accident", "step"), [(nan_gradient, 150), (damaged_moments, 150), (damaged_moments, 280)])
def test_under_trainer(tmp_path, accident, step):
    callback = AutoDrop(recover=True)
    trainer = train(tmp_path, Accident(accident, step), callback)
    assert [event for _, event in findings(callback.history)] == ["recovery"]
    assert held_out_loss(trainer.model) < 1.03 * held_out_loss(train(tmp_path, AutoDrop()).model)


def test_trainer_saves_the_good_weights_in_place_of_nan(tmp_path):
    train(
        tmp_path,
        Accident(nan_gradient, 77),
        AutoDrop(recover=True),
        save_strategy="steps",
        save_steps=77,
        max_steps=100,
    )
    callback = AutoDrop(recover=True)
    trainer = make_trainer(tmp_path / "on", [callback], Regressor(hidden=20), max_steps=100)
    trainer.train(resume_from_checkpoint=str(tmp_path / "checkpoint-77"))
    assert findings(callback.history) == [(77, "recovery")]
    assert math.isfinite(held_out_loss(trainer.model))


def test_under_trainer_even_a_drastic_change_of_data_leaves_the_weights_alone(tmp_path):
    data = [{**row, "labels": row["labels"] * (-4 if index > 2400 else 1)} for index, row in enumerate(rows(4800))]
    callback = AutoDrop(recover=True, interval=300)
    guarded = train(tmp_path, callback, data=data)
    plain = train(tmp_path, AutoDrop(interval=300), data=data)
    assert findings(callback.history) == []
    assert everything(guarded.model) == everything(plain.model)
