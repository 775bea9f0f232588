"""Going back to the last good weights."""

import copy
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from accidents import Accident, GuardedLoop, InOrder, damaged_moments, findings, held_out_loss, nan_gradient
from helpers import HELD, Normalised, Regressor, batch, everything, flat, logged, make_trainer, rows
from transformers import EarlyStoppingCallback

from autodrop import AutoDrop, AutoDropController
from autodrop.weights import memory


class WithCompanions(Normalised):
    """Has an EMA that it writes through `.data`, a count, and a running mean that it does not save."""

    def __init__(self):
        super().__init__()
        self.follower = copy.deepcopy(self.first).requires_grad_(False)
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("unsaved", torch.zeros(()), persistent=False)

    def forward(self, x, labels):
        self.follower.weight.data.lerp_(self.first.weight.data, 0.1)
        self.count += 1
        self.unsaved = self.unsaved.lerp(self.first.weight.data.mean(), 0.1)
        return super().forward(x, labels)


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
    assert loop.rates[30:52] == pytest.approx([0.01 * HELD * min(1, step / 10) for step in range(1, 23)])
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
def test_a_resume_at_any_step_goes_back_alike(accident):
    def start():
        return GuardedLoop({101: accident}, model=WithCompanions(), recover=True)

    whole, saved = start().run(70), []
    for _ in range(75):
        saved.append(copy.deepcopy([part.state_dict() for part in (whole.model, whole.optimizer, whole.controller)]))
        whole.run(1)
    whole.run(55)
    assert [event for _, event in whole.findings] == ["recovery"]
    for step, states in list(enumerate(saved, start=70))[::3]:
        loop = start()
        for part, state in zip((loop.model, loop.optimizer, loop.controller), states, strict=True):
            part.load_state_dict(state)
        loop.step = step
        assert everything(loop.run(200 - step).model) == everything(whole.model), f"from step {step}"


def test_it_is_refused_beside_observe_and_with_no_room(monkeypatch, warned):
    with pytest.raises(ValueError, match="recover=True is not allowed"):
        AutoDrop(recover=True, observe=True)
    monkeypatch.setattr(memory, "_HOST_SHARE", 0)
    with pytest.raises(MemoryError, match="recover=True needs two copies"):
        GuardedLoop(recover=True)
    assert GuardedLoop().run(30).findings == [] and "cannot go back after a blow-up" in warned()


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
    callback = AutoDrop()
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
    plain = train(tmp_path, AutoDrop(recover=False, interval=300), data=data)
    assert findings(callback.history) == []
    assert everything(guarded.model) == everything(plain.model)


@pytest.mark.parametrize("step", [5, 153])
def test_by_default_all_that_follows_the_weights_goes_back_with_them(step):
    loop = GuardedLoop({step: nan_gradient}, model=WithCompanions())
    seen = [copy.deepcopy(loop.model)] + [copy.deepcopy(loop.run(1).model) for _ in range(step + 2)]
    ((at, _),) = loop.findings
    good = seen[went_back_to(loop, at)[0]]
    assert everything(seen[at]) == everything(good) and seen[at].unsaved == good.unsaved


def test_a_large_frozen_base_is_not_copied(monkeypatch):
    model = Regressor(hidden=20)
    model.base = torch.nn.Parameter(torch.zeros(2**22 + 1), requires_grad=False)
    model.norm = torch.nn.Parameter(torch.zeros(2**12), requires_grad=False)
    tensors = GuardedLoop(model=model).run(70).controller.state_dict()["tensors"]
    assert max(tensor.numel() for tensor in tensors.values()) < 2**12


def test_an_own_loop_goes_back_from_a_spike_only_with_a_probe():
    model = Regressor(hidden=20)
    scored = GuardedLoop({150: damaged_moments}, model=model, probe=lambda: model(**batch(-2, 64))["loss"]).run(400)
    assert [event for _, event in scored.findings] == ["recovery"]
    assert [event for _, event in GuardedLoop({150: damaged_moments}).run(400).findings] == ["blow-up"]


def test_the_loss_scale_goes_back():
    model, scaler = Regressor(hidden=20), torch.amp.GradScaler("cpu", init_scale=1024)
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    controller = AutoDropController(model, optimizer, total_steps=1000)
    for step in range(200):
        model.second.weight.data.mul_(1e6 if step == 80 else 1)  # they stay finite, and in fp16 the output does not
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = model(**batch(step, 32))["loss"]
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        controller.step(loss)
    assert [event for _, event in findings(controller.history)] == ["recovery"] and scaler.get_scale() == 1024


def test_a_count_of_steps_in_a_group_restarts_with_the_moments():
    loop = GuardedLoop({30: nan_gradient})
    loop.optimizer.param_groups[0]["step"] = 29
    assert loop.run(31).optimizer.param_groups[0]["step"] == 0


def test_weights_that_were_just_loaded_count_as_good():
    loop, other = GuardedLoop({65: nan_gradient}).run(62), Regressor(hidden=20, seed=5)
    loop.model.load_state_dict(other.state_dict())
    loop.run(4)
    assert np.array_equal(loop.after[loop.findings[0][0]], flat(other))


def test_and_so_do_those_of_a_checkpoint_that_has_no_good_ones(tmp_path):
    saves = {"save_strategy": "steps", "save_steps": 50, "max_steps": 100}
    with pytest.raises(RuntimeError, match="checkpoint-50"):
        train(tmp_path, Accident(nan_gradient, 52), AutoDrop(recover=False), **saves)
    trainer = make_trainer(tmp_path, [Accident(nan_gradient, 52), AutoDrop], Regressor(hidden=20), rows(4800), **saves)
    trainer.train(resume_from_checkpoint=True)
    assert held_out_loss(trainer.model) < 1.3


class RaisesOnNan(Regressor):
    def forward(self, x, labels):
        output = super().forward(x, labels)
        torch.distributions.Normal(output["logits"], 1, validate_args=True)
        return output


def nan_in_one_value(model, _):
    model.second.weight.grad[1, 1] = math.nan


@pytest.mark.parametrize("accident", [nan_gradient, nan_in_one_value])
@pytest.mark.parametrize("step", [47, 50], ids=["before a step", "before an evaluation"])
def test_trainer_goes_back_before_a_pass_that_raises(tmp_path, accident, step):
    options = {"max_steps": 80, "eval_strategy": "steps", "eval_steps": 50}
    make_trainer(tmp_path, [Accident(accident, step), callback := AutoDrop()], RaisesOnNan(), **options).train()
    assert findings(callback.history) == [(step, "recovery")]


def test_and_so_does_an_own_loop_whose_steps_wait_for_the_device():
    def nan_everywhere(model, _):
        for parameter in model.parameters():
            parameter.grad.fill_(math.nan)

    assert GuardedLoop({47: nan_everywhere}, model=RaisesOnNan()).run(60).findings == [(47, "recovery")]


def test_an_evaluation_sees_no_spike_and_early_stopping_waits_for_the_lost_steps(tmp_path):
    options = {"eval_strategy": "steps", "eval_steps": 10, "metric_for_best_model": "loss", "max_steps": 100}
    options |= {"learning_rate": 0.002, "per_device_train_batch_size": 16}
    callbacks = [Accident(damaged_moments, 57), AutoDrop(early_drop=False), EarlyStoppingCallback(1)]
    trainer = make_trainer(tmp_path, callbacks, Regressor(hidden=20), rows(1600), **options)
    trainer.eval_dataset = rows(2000)[1600:]
    assert trainer.train().global_step == 100
    losses = logged(trainer, "eval_loss")
    assert losses[4] < losses[5] < losses[0]


def test_batch_norms_statistics_are_mended_where_only_they_overflow():
    def overflow(model, _):
        model.dropout.running_var[0] = math.nan

    loop = GuardedLoop({100: overflow}, model=Normalised()).run(400)
    assert [event for _, event in loop.findings] == ["recovery"] and held_out_loss(loop.model) < 1.3


@pytest.mark.parametrize("step", [30, 119, 200, 290])
def test_a_nan_under_a_cosine_that_is_kept_costs_little(tmp_path, step):
    def loss(*accidents):
        return held_out_loss(
            train(tmp_path, *accidents, AutoDrop(keep_schedule=True), lr_scheduler_type="cosine").model
        )

    assert loss(Accident(nan_gradient, step)) < 1.03 * loss()


def test_low_bit_moments_restart_too():
    optim = pytest.importorskip("torchao.optim")
    model = Regressor(hidden=1024)  # smaller tensors keep their moments in full
    optimizer = optim.AdamW8bit(model.parameters(), 1e-3)
    controller = AutoDropController(model, optimizer, total_steps=100)
    with torch.compiler.set_stance("force_eager"):
        for step in range(100):
            optimizer.zero_grad()
            (loss := model(**batch(step, 32))["loss"]).backward()
            if step == 45:
                nan_gradient(model, optimizer)
            optimizer.step()
            controller.step(loss)
    assert type(optimizer.state[model.first.weight]["exp_avg"]) is not torch.Tensor
    assert [event for _, event in findings(controller.history)] == ["recovery"] and held_out_loss(model) < 1.1
