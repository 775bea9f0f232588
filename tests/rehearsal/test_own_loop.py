"""`controller.rehearse`."""

import copy
import math
from collections import deque
from functools import partial

import pytest
import torch
from accelerate import Accelerator
from helpers import HELD, Regressor, batch, everything, rows
from rehearsing import FAR_TOO_HIGH, RIGHT, STEPS, OwnLoop, generators, moments
from torch.optim import lr_scheduler
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, IterableDataset
from transformers import get_cosine_schedule_with_warmup, set_seed

from autodrop import AutoDrop, AutoDropController


class Queue(IterableDataset):
    def __init__(self):
        self.rows = deque(rows(400))

    def __iter__(self):
        while self.rows:
            yield self.rows.popleft()


class PlainQueue:
    def __init__(self):
        self.batches = deque(batch(step, 8) for step in range(50))

    def __iter__(self):
        while self.batches:
            yield self.batches.popleft()


DATA = {
    "a list": lambda: [batch(step, 8) for step in range(30)],
    "a shuffled loader": lambda: DataLoader(rows(240), 8, shuffle=True),
    "one with its own generator": lambda: DataLoader(rows(240), 8, True, generator=torch.Generator().manual_seed(1)),
    "a short one": lambda: DataLoader(rows(40), 8, shuffle=True),
    "persistent workers": lambda: DataLoader(rows(240), 8, shuffle=True, num_workers=1, persistent_workers=True),
    "a loader of a queue": lambda: DataLoader(Queue(), 8),
    "a plain queue": PlainQueue,
}


@pytest.mark.parametrize("accumulation", [None, 1, 3], ids=["plain", "accelerate", "accumulating"])
@pytest.mark.parametrize("data", DATA)
def test_the_loop_goes_on_as_if_it_had_been_given_the_rate(data, accumulation):
    def run(rate, rehearses):
        set_seed(0)
        model, batches = Regressor(hidden=40, dropout=0.1), DATA[data]()
        optimizer = torch.optim.AdamW(model.parameters(), rate)
        scheduler = get_cosine_schedule_with_warmup(optimizer, 10, STEPS)
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=accumulation or 1)
        if accumulation:
            model, optimizer, scheduler, batches = accelerator.prepare(model, optimizer, scheduler, batches)
        options = {"accelerator": accelerator if accumulation else None, "scheduler": scheduler}
        controller = AutoDropController(model, optimizer, total_steps=STEPS, early_drop=rehearses, **options)

        def train_step(inputs):
            with accelerator.accumulate(model):
                accelerator.backward(loss := model(**inputs)["loss"])
                optimizer.step()
                scheduler.step()
                controller.step(loss)
                optimizer.zero_grad()
            return loss

        kind = type(batches)
        assert controller.rehearse(train_step, batches) is batches
        losses = [train_step(inputs).item() for _ in range(1 if "queue" in data else 2) for inputs in batches]
        assert type(batches) is kind and not accelerator.gradient_state.in_dataloader
        state = losses, everything(model), moments(optimizer), scheduler.state_dict(), generators()
        return controller.state_dict()["choice"], state

    choice, state = run(30.0, rehearses=True)
    assert choice["rate"] < 1
    assert run(choice["rate"], rehearses=False) == (None, state)


def test_an_iterator_comes_back_whole(said):
    def drawn():
        set_seed(1)
        return ({"x": torch.randn(8, 5), "labels": torch.randn(8, 3)} for _ in range(30))

    expected = [inputs["x"].tolist() for inputs in drawn()]
    loop = OwnLoop()
    assert [inputs["x"].tolist() for inputs in loop.controller.rehearse(loop.train_step, drawn())] == expected
    assert any("loop over what it returned" in line for line in said())


def test_a_scaler_and_an_ema_that_the_step_names_are_put_back():
    model = Regressor(hidden=40)
    optimizer = torch.optim.AdamW(model.parameters(), FAR_TOO_HIGH)
    scaler, ema = torch.amp.GradScaler("cpu", growth_interval=2), AveragedModel(model)
    shadow, rates = {"bias": model.first.bias.detach().clone()}, []

    def update_the_means():
        ema.update_parameters(model)
        shadow["bias"] = shadow["bias"].lerp(model.first.bias.detach(), 0.1)

    def train_step(inputs):
        rates.append(optimizer.param_groups[0]["lr"])
        scaler.scale(loss := model(**inputs)["loss"]).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        update_the_means()
        return loss

    def state():
        return copy.deepcopy((scaler.state_dict(), everything(ema), shadow["bias"].tolist()))

    before = state()
    controller = AutoDropController(model, optimizer, total_steps=STEPS, max_lr=5)
    controller.rehearse(train_step, [batch(step, 8) for step in range(30)])
    assert state() == before
    assert controller.get_last_lr()[0] < 0.1 and max(rates) <= 5


class OwnNames(lr_scheduler.LRScheduler):
    """Its peak is no multiple of `base_lrs`."""

    def __init__(self, optimizer):
        self.peak = optimizer.param_groups[0]["lr"]
        super().__init__(optimizer)

    def get_lr(self):
        return [self.peak * min(1, self.last_epoch / 10)]


def warm_up_and_decay(optimizer):
    peak = optimizer.param_groups[0]["lr"]
    parts = [
        lr_scheduler.LinearLR(optimizer, 0.1, total_iters=10),
        lr_scheduler.CosineAnnealingLR(optimizer, 40, peak / 9),
    ]
    return lr_scheduler.SequentialLR(optimizer, parts, [10])


SCHEDULERS = {
    "none": None,
    "cosine": lambda optimizer: get_cosine_schedule_with_warmup(optimizer, 10, STEPS),
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, optimizer.param_groups[0]["lr"], STEPS),
    "sequential": warm_up_and_decay,
    "steps": lambda optimizer: lr_scheduler.StepLR(optimizer, 7, 0.5),
    "its own names": OwnNames,
}


@pytest.mark.parametrize("kind", SCHEDULERS)
def test_the_whole_curve_is_scaled_and_stays_so_after_a_resume(kind, warned):
    start = partial(OwnLoop, scheduler=SCHEDULERS[kind], keep_schedule=kind != "none")
    loop = start(FAR_TOO_HIGH).rehearse().run(5)
    states = copy.deepcopy([part and part.state_dict() for part in (loop.model, loop.optimizer, loop.scheduler)])
    own_state = loop.controller.state_dict()
    assert loop.run(25).rates == pytest.approx(start(loop.choice["rate"]).run(30).rates)

    resumed = start(FAR_TOO_HIGH)
    for part, state in zip((resumed.model, resumed.optimizer, resumed.scheduler), states, strict=True):
        part and part.load_state_dict(state)
    resumed.controller.load_state_dict(own_state)
    assert resumed.rehearse().run(25).rates == loop.rates[5:]
    assert len(warned().splitlines()) == 1


def test_a_scheduler_that_is_not_restored_does_not_bring_the_rejected_rate_back():
    start = partial(OwnLoop, scheduler=SCHEDULERS["cosine"])
    loop = start(FAR_TOO_HIGH).rehearse().run(20)
    for given, expected in ((FAR_TOO_HIGH, loop.choice["rate"]), (0.005, 0.005)):
        resumed = start(given)
        resumed.controller.load_state_dict(loop.controller.state_dict())
        assert max(resumed.rehearse().run(15).rates) == pytest.approx(expected * HELD)


def test_groups_keep_their_ratio_and_a_rate_may_be_a_tensor():
    model = Regressor(hidden=40)
    rates = torch.tensor(0.3), torch.tensor(3.0)
    groups = [
        {"params": layer.parameters(), "lr": rate}
        for layer, rate in zip((model.first, model.second), rates, strict=True)
    ]
    loop = OwnLoop(model=model, optimizer=lambda _, lr: torch.optim.AdamW(groups)).rehearse()
    assert [float(rate) for rate in rates] == pytest.approx([loop.choice["rate"] / 10, loop.choice["rate"]])
    assert loop.choice["rate"] < 0.2


def test_a_lower_max_lr_holds_on_resuming(warned):
    loop = OwnLoop(1e-5, max_lr=0.1).rehearse().run(5)
    resumed = OwnLoop(1e-5, max_lr=1e-3)
    resumed.controller.load_state_dict(loop.controller.state_dict())
    assert loop.rates[0] > 0.005 and max(resumed.run(5).rates) == pytest.approx(1e-3 * HELD)
    assert "held down to max_lr=0.001" in warned()


def test_a_loop_that_never_rehearses_follows_its_rate_and_is_told_how_to(said):
    loop = OwnLoop(FAR_TOO_HIGH).run(3).rehearse().run(3)
    assert loop.rates == [FAR_TOO_HIGH] * 2 + [FAR_TOO_HIGH * HELD] * 4
    assert sum("controller.rehearse(train_step, batches)" in line for line in said()) == 1


@pytest.mark.parametrize("options", [{"find_lr": True}, {"max_lr": 1}])
def test_but_one_whose_rate_is_only_a_start_stops_at_its_first_step(options):
    loop = OwnLoop(**options)
    with pytest.raises(RuntimeError, match=rf"`{next(iter(options))}` needs a rehearsal.*controller\.rehearse"):
        loop.run(1)
    assert everything(loop.model) == everything(Regressor(hidden=40))


@pytest.mark.parametrize("loss", [None, {"loss": 1}, torch.ones(3)], ids=["nothing", "a dictionary", "several"])
def test_a_step_must_return_its_loss(loss):
    loop = OwnLoop()
    with pytest.raises(TypeError, match="must return its loss as one number"):
        loop.controller.rehearse(lambda inputs: [loop.train_step(inputs), loss][1], [batch(0)])
    assert loop.controller.get_last_lr() == [loop.optimizer.param_groups[0]["lr"]] == [RIGHT]


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="train_step must be a function"):
        OwnLoop().controller.rehearse([batch(0)], print)
    for make in (AutoDrop, OwnLoop):
        with pytest.raises(TypeError, match="probe must be a function"):
            make(probe=batch(0))
    for options in ({"find_lr": True, "policy": "paper"}, {"max_lr": RIGHT / 2}, {"max_lr": math.inf}):
        with pytest.raises(ValueError, match=next(iter(options))):
            OwnLoop(**options)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"probe": lambda: 1.0, "recover": False}, "probe"), ({"max_lr": 1, "total_steps": 99}, "max_lr")],
)
def test_what_has_no_effect_is_warned_of(options, name, warned):
    OwnLoop(**options).rehearse().run(1)
    assert f"`{name}` has no effect" in warned()


def test_finish_ahead_of_it_leaves_no_time():
    loop = OwnLoop(FAR_TOO_HIGH)
    loop.controller.finish(3)
    assert loop.rehearse().choice is None and loop.run(3).controller.is_finished
