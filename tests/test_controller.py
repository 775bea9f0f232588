"""The controller in plain PyTorch and Accelerate loops."""

import gc
import json
import weakref

import numpy as np
import pytest
import torch
from accelerate import Accelerator, DistributedType, dispatch_model
from helpers import QUICK_PAPER, Loop, Regressor, angles, batch, events, flat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import get_linear_schedule_with_warmup

from autodrop import AutoDropController


def prepared(accelerator, model=None, **options):
    model = model or Regressor()
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5))
    return model, optimizer, AutoDropController(model, optimizer, accelerator=accelerator, **options)


def train(accelerator, model, optimizer, controller, batches):
    for data in batches:
        with accelerator.accumulate(model):
            accelerator.backward(model(**data)["loss"])
            optimizer.step()
            controller.step()
            optimizer.zero_grad()


def test_accumulation_steps_do_not_count():
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer, controller = prepared(accelerator, **QUICK_PAPER)
    halves = [{k: v[part] for k, v in batch(step).items()} for step in range(20) for part in (slice(2), slice(2, 4))]
    train(accelerator, model, optimizer, controller, halves)
    whole = Loop(**QUICK_PAPER).run(20)
    assert angles(controller.history) == pytest.approx(angles(whole.controller.history), abs=1e-3)
    assert events(controller.history) == events(whole.controller.history) != []


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("with_accelerator", [False, True])
def test_steps_that_the_scaler_skipped_do_not_count(fused, with_accelerator):
    model, scaler, accelerator = Regressor(), torch.amp.GradScaler("cpu", init_scale=4), None
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.1, fused=fused)
    if with_accelerator:
        accelerator = Accelerator(cpu=True)
        accelerator.scaler = scaler  # Accelerate makes one only on a GPU
        model, optimizer = accelerator.prepare(model, optimizer)
    controller = AutoDropController(model, optimizer, accelerator=accelerator, policy="paper", interval=1)
    for step in range(7):
        scaler.scale(model(**batch(step))["loss"] * (np.inf if step in (0, 3) else 1)).backward()
        if with_accelerator:
            optimizer.step()
        else:
            scaler.step(optimizer)
            scaler.update()
        controller.step()
        optimizer.zero_grad()
    assert [record["step"] for record in controller.history] == [1, 2, 3, 4, 5]
    assert None not in angles(controller.history)[1:]


def test_prepared_scheduler_is_found_and_its_warm_up_kept():
    accelerator, model = Accelerator(cpu=True), Regressor()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    scheduler = get_linear_schedule_with_warmup(optimizer, 2, 6)
    model, optimizer, scheduler = accelerator.prepare(model, optimizer, scheduler)
    controller = AutoDropController(model, optimizer, accelerator=accelerator)
    rates = []
    for _ in range(5):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
        controller.step()
    assert rates == [0, 0.05, 0.1, 0.1, 0.1]


@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_model_dispatched_by_a_device_map(precision):
    accelerator = Accelerator(cpu=True, mixed_precision=precision)
    dispatched = dispatch_model(Regressor(), {"first": "cpu", "dropout": "cpu", "second": "cpu"}, force_hooks=True)
    runs = [prepared(accelerator, model, **QUICK_PAPER) for model in (dispatched, Regressor())]
    for run in runs:
        train(accelerator, *run, map(batch, range(20)))
    assert runs[0][2].history == runs[1][2].history
    assert events(runs[0][2].history)


def test_weights_that_a_device_map_offloaded_are_refused(tmp_path):
    offloaded = dispatch_model(Regressor(), {"first": "cpu", "dropout": "cpu", "second": "disk"}, offload_dir=tmp_path)
    with pytest.raises(ValueError, match=r"meta device.*second\.weight"):
        Loop(offloaded)


def test_optimizer_wrapper_without_hooks_needs_an_accelerator():
    class Wrapper(torch.optim.Optimizer):
        def __init__(self, inner):
            self.param_groups, self.step = inner.param_groups, inner.step

    model = Regressor()
    optimizer = Wrapper(torch.optim.SGD(model.parameters(), lr=0.1))
    with pytest.raises(ValueError, match="cannot see the steps of Wrapper"):
        AutoDropController(model, optimizer)
    controller = AutoDropController(model, optimizer, accelerator=Accelerator(cpu=True), total_steps=10)
    controller.step()
    assert len(controller.history) == 1


def test_values_reach_accelerates_trackers(tmp_path):
    accelerator = Accelerator(cpu=True, log_with="tensorboard", project_dir=tmp_path)
    accelerator.init_trackers("run")
    model, optimizer, controller = prepared(accelerator, **QUICK_PAPER)
    train(accelerator, model, optimizer, controller, map(batch, range(20)))
    accelerator.end_training()
    scalars = EventAccumulator(str(tmp_path / "run")).Reload().Scalars
    expected = {record["step"]: record["angle"] for record in controller.history[1:]}
    assert {event.step: event.value for event in scalars("autodrop/angle")} == pytest.approx(expected)
    assert scalars("autodrop/drops")[-1].value == len(events(controller.history)) > 0


@pytest.mark.parametrize("options", [QUICK_PAPER, {**QUICK_PAPER, "delay": 1}, {"total_steps": 200, "threshold": 9}])
def test_observing_changes_nothing(options):
    observed = Loop(observe=True, warmup_steps=3, **options).run(200)
    plain = Loop(interval=1000).run(200)
    assert np.array_equal(flat(observed.model), flat(plain.model))
    assert set(observed.rates) == {0.1}
    assert {record["event"] for record in observed.controller.history} == {None, "saturated"}


def test_one_line_for_each_saturation_and_drop(said):
    history = Loop(**QUICK_PAPER).run(20).controller.history
    decisions = [record for record in history if record["event"]]
    assert len(said()) == 1 + len(decisions)
    for record, line in zip(decisions, said()[1:], strict=True):
        assert f"step {record['step']}:" in line
        assert record["reason"] in line
    assert "the rate drops from 0.1 to 0.05" in said()[2]


@pytest.mark.parametrize(("total_steps", "warns"), [(219, True), (220, False)])
def test_warns_at_the_start_if_no_drop_fits(total_steps, warns, warned):
    Loop(policy="paper", steps_per_epoch=10, total_steps=total_steps)
    assert ("allow the first at step 220" in warned()) == warns


def test_warns_once_at_the_end_if_no_drop_came(warned):
    loop = Loop(policy="paper", interval=1, delay=2, threshold=0, total_steps=10).run(9)
    assert warned() == ""
    loop.run(1).controller.close()
    assert warned().count("ended at step 10 with no drop") == 1


def test_warns_of_an_idle_factor_and_of_training_past_the_ramp(warned):
    loop = Loop(total_steps=5, factor=0.3).run(5)
    assert "`factor` has no effect" in warned()
    assert "past total_steps" not in warned()
    loop.run(1)
    assert "past total_steps=5" in warned()


def test_warns_of_an_optimizer_that_never_steps(warned):
    controller = Loop().controller
    for _ in range(2000):
        controller.step()
    assert "has not stepped" in warned()


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(str(function))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("policy", ["paper", "auto"])
def test_only_measurements_touch_tensors_and_each_reads_back_once(monkeypatch, policy):
    loop = Loop(policy=policy, interval=3, threshold=180, delay=2, total_steps=60, recover=False)
    reads, step, to_list = [], loop.controller.step, torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: reads.append(1) or to_list(tensor))

    def watched_step():
        reads.clear()
        with Operations() as operations:
            step()
        is_measurement = (loop.step + 1) % 3 == 0
        is_a_drop = loop.step + 1 in events(loop.controller.history)  # it also reads which weights are constrained
        assert bool(operations.names) == is_measurement and is_measurement <= len(reads) <= is_measurement + is_a_drop
        assert not [name for name in operations.names if "_local_scalar_dense" in name or "nonzero" in name]

    loop.controller.step = watched_step
    assert events(loop.run(60).controller.history)


def test_a_new_controller_replaces_the_old_one():
    old = Loop(**QUICK_PAPER).run(12)
    old.optimizer.param_groups[0]["lr"] = 0.07
    assert Loop(old.model, old.optimizer).run(2).rates == [0.07, 0.07]
    with pytest.raises(RuntimeError, match="replaced"):
        old.controller.step()


def test_a_finished_run_is_freed(tmp_path):
    accelerator = Accelerator(cpu=True)
    loop = Loop(accelerator=accelerator, **QUICK_PAPER).run(4)
    model = weakref.ref(loop.model)
    del loop
    gc.collect()
    assert model() is None
    accelerator.save_state(tmp_path)
    assert not (tmp_path / "autodrop").exists()


def test_a_controller_that_outlives_its_module_at_exit_is_silent(monkeypatch):
    loop, complaints = Loop(**QUICK_PAPER).run(1), []
    monkeypatch.setattr("sys.unraisablehook", complaints.append)
    monkeypatch.setattr("autodrop.hosts.attachment.sys", None)
    del loop
    gc.collect()
    assert complaints == []


def test_a_run_that_the_accelerator_freed_gives_up_its_folder(tmp_path):
    accelerator = Accelerator(cpu=True)
    abandoned = prepared(accelerator)
    train(accelerator, *abandoned, [batch(0)])
    accelerator.free_memory()
    retry = prepared(accelerator)
    train(accelerator, *retry, map(batch, range(3)))
    accelerator.save_state(tmp_path)
    assert [json.loads(path.read_text())["steps"] for path in tmp_path.glob("autodrop*/state.json")] == [3]
    assert (tmp_path / "autodrop").exists()


def test_weights_that_cannot_be_followed_are_refused():
    def controller(model, parameters=None):
        return AutoDropController(model, torch.optim.SGD(parameters or model.parameters(), lr=0.1))

    with pytest.raises(ValueError, match="none of the model's parameters"):
        controller(Regressor(), Regressor().parameters())
    with pytest.raises(ValueError, match="no trainable parameter"):
        controller(Regressor().requires_grad_(False))
    with pytest.raises(ValueError, match="weight has no shape yet"):
        controller(nn.LazyLinear(3))


@pytest.mark.parametrize(("kind", "name"), [(DistributedType.XLA, "XLA"), (DistributedType.MEGATRON_LM, "Megatron-LM")])
def test_unsupported_back_end_is_refused_by_name(kind, name):
    accelerator = Accelerator(cpu=True)
    accelerator.state.distributed_type = kind
    with pytest.raises(ValueError, match=f"does not support {name}"):
        Loop(accelerator=accelerator)
