"""Several optimizers for one model, as Muon and AdamW are."""

import copy

import numpy as np
import pytest
import torch
from helpers import Regressor, batch, flat

from autodrop import AutoDropController, summarize


def split(model, rates, first=torch.optim.AdamW):
    matrices, others = ([p for p in model.parameters() if (p.dim() == 2) == is_matrix] for is_matrix in (True, False))
    return [first(matrices, lr=rates[0]), torch.optim.AdamW(others, lr=rates[1])]


def train(model, optimizers, controller, steps):
    rates = []
    for step in steps:
        model(**batch(step))["loss"].backward()
        rates.append([group["lr"] for optimizer in optimizers for group in optimizer.param_groups])
        for optimizer in optimizers:
            optimizer.step()
        controller.step()
        model.zero_grad()
    return rates


def control(model, optimizer, **options):
    def train_step(rows):
        (loss := model(**rows)["loss"]).backward()
        for one in optimizer if isinstance(optimizer, list) else [optimizer]:
            one.step()
        model.zero_grad()
        return loss

    controller = AutoDropController(model, optimizer, **{"total_steps": 200, "warmup_steps": 20, **options})
    controller.rehearse(train_step, [batch(step) for step in range(200)])
    return controller


def test_a_list_trains_as_one_optimizer_with_their_groups(warned):
    model, twin = Regressor(hidden=40), Regressor(hidden=40)
    optimizers = split(model, (2.0, 0.2))
    one = torch.optim.AdamW([part.param_groups[0] for part in split(twin, (2.0, 0.2))])
    controllers = control(model, optimizers, keep_average=True), control(twin, one, keep_average=True)
    assert train(model, optimizers, controllers[0], range(200)) == train(twin, [one], controllers[1], range(200))
    assert controllers[0].history == controllers[1].history
    assert np.array_equal(flat(model), flat(twin))
    assert "outside" not in warned() and "constraint" not in warned()


def test_it_resumes_exactly_and_gives_the_rates_back():
    model, twin = Regressor(hidden=40), Regressor(hidden=40, seed=1)
    optimizers, others = split(model, (0.01, 0.001)), split(twin, (0.01, 0.001))
    controller, resumed = control(model, optimizers), control(twin, others)
    train(model, optimizers, controller, range(11))
    for new, old in zip((twin, *others, resumed), (model, *optimizers, controller), strict=True):
        new.load_state_dict(copy.deepcopy(old.state_dict()))
    assert train(twin, others, resumed, range(11, 200)) == train(model, optimizers, controller, range(11, 200))
    assert np.array_equal(flat(model), flat(twin))
    controller.close()
    assert [optimizer.param_groups[0]["lr"] for optimizer in optimizers] == [0.01, 0.001]


def test_one_that_steps_only_now_and_then_is_no_further_step():
    model = Regressor()
    optimizers = split(model, (0.01, 0.01))
    controller = AutoDropController(model, optimizers, total_steps=10)
    for step in range(10):
        assert not controller.is_finished
        train(model, optimizers[step % 2 :], controller, [step])
    assert controller.is_finished


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_under_muon_too_high_a_rate_is_lowered_and_a_low_one_kept(tmp_path):
    def advice(rates, **options):
        model = Regressor(hidden=40)
        optimizers = split(model, rates, torch.optim.Muon)
        train(model, optimizers, control(model, optimizers, output_dir=tmp_path, **options), range(200))
        return summarize(tmp_path)["advice"]

    assert advice((1e-5, 1e-5)) is None
    assert advice((10.0, 0.3))["lr"] < 0.3


@pytest.mark.parametrize("given", [[], [None], "adam"])
def test_anything_else_is_refused(given):
    with pytest.raises(TypeError, match="needs an optimizer or a list of optimizers"):
        AutoDropController(Regressor(), given)


def test_a_scheduler_beside_a_list_is_refused():
    model = Regressor()
    optimizers = split(model, (0.01, 0.01))
    with pytest.raises(ValueError, match="Give `warmup_steps` instead"):
        AutoDropController(model, optimizers, scheduler=torch.optim.lr_scheduler.StepLR(optimizers[0], 2))
