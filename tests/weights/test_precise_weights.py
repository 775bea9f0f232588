"""bf16 models whose optimizer keeps the weights more precisely."""

import numpy as np
import optimi
import pytest
import reference
import torch
from helpers import Regressor, angles, events, stepping, train

from autodrop import AutoDropController
from autodrop.weights import coordinates


class KeepsMasters(torch.optim.Optimizer):
    """SGD on precise weights. Subclasses store those as the real optimizers do, which need a GPU to run."""

    key = "master_param"

    def __init__(self, parameters, lr):
        super().__init__(parameters, {"lr": lr})

    def precise(self, parameter):
        return self.state[parameter][self.key]

    def store(self, parameter, values):
        self.state[parameter][self.key] = values
        parameter.copy_(values)

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for parameter in group["params"]:
                weights = self.precise(parameter) if self.state[parameter] else parameter.float()
                self.store(parameter, weights - group["lr"] * parameter.grad.float())


class KeepsLowBits(KeepsMasters):
    """Transformer Engine's `store_param_remainders`: the upper half is raised by one where the lower is negative."""

    def precise(self, parameter):
        low = self.state[parameter][self.key].numpy()
        high = parameter.detach().view(torch.int16).numpy() - (low < 0).astype(np.int16)
        return torch.from_numpy(np.ascontiguousarray(np.stack([low, high], -1)).view(np.float32)[..., 0])

    def store(self, parameter, values):
        low, high = np.moveaxis(values.contiguous().numpy()[..., None].view(np.int16), -1, 0)
        self.state[parameter][self.key] = torch.from_numpy(low.copy())
        parameter.view(torch.int16).copy_(torch.from_numpy(high + (low < 0).astype(np.int16)))


class KeepsScaledHalves(KeepsMasters):
    """Transformer Engine's `master_weight_dtype=torch.float16`."""

    def get_unscaled_state(self, parameter, name):
        return self.state[parameter][name].float() / 1024

    def set_scaled_state(self, parameter, name, values):
        self.state[parameter][name] = (values * 1024).half()

    def precise(self, parameter):
        return self.get_unscaled_state(parameter, self.key)

    def store(self, parameter, values):
        self.set_scaled_state(parameter, self.key, values)
        parameter.copy_(values)


class AnyPrecisionAdamW(KeepsMasters):
    def precise(self, parameter):
        return parameter.float() + self.state[parameter]["compensation"]

    def store(self, parameter, values):
        self.state[parameter]["compensation"] = (values - parameter.copy_(values)).bfloat16()


class Kahan(optimi.SGD):
    def precise(self, parameter):
        return parameter.double() + self.state[parameter]["kahan_comp"].double()


@pytest.mark.parametrize("chunk", [4, 10**6])
@pytest.mark.parametrize("policy", ["paper", "auto"])
@pytest.mark.parametrize(
    ("kind", "error"),
    [(KeepsMasters, 2e-7), (KeepsLowBits, 2e-7), (KeepsScaledHalves, 3e-4), (Kahan, 1e-5), (AnyPrecisionAdamW, 1e-5)],
)
def test_angles_and_average_are_those_of_the_precise_weights(kind, error, policy, chunk, monkeypatch, warned):
    monkeypatch.setattr(coordinates, "CPU_CHUNK", chunk)
    model = Regressor().bfloat16()
    model.first.weight.data = model.first.weight.data.t().contiguous().t()
    optimizer = kind(model.parameters(), lr=0.004)

    def position():
        return np.concatenate([optimizer.precise(p).detach().double().flatten() for p in model.parameters()])

    points = [np.concatenate([p.detach().double().flatten() for p in model.parameters()])]
    controller = AutoDropController(model, optimizer, policy=policy, interval=1, threshold=180, delay=3, total_steps=20)
    while not events(controller.history):
        train(model, optimizer, [len(points)], lambda _: points.append(position()), stepping(controller))
        assert len(points) < 20
    expected = reference.span_angles(points, span=1 if policy == "paper" else 10)
    assert angles(controller.history) == pytest.approx(expected, abs=0.01)
    mean = reference.weighted_mean(points[-3:])
    np.testing.assert_allclose(position(), mean, atol=error)
    np.testing.assert_allclose(np.concatenate([p.detach().double().flatten() for p in model.parameters()]), mean, 2**-8)
    assert warned() == ""


class OffloadsToHost(torch.optim.Optimizer):
    """As torchao's CPUOffloadOptimizer: an optimizer for each parameter's copy, and no `Optimizer.__init__`."""

    def __init__(self, parameters):
        self.param_d2h_map = {parameter: parameter.detach().clone() for parameter in parameters}
        self.optim_dict = {p: torch.optim.SGD([copy], lr=0.1) for p, copy in self.param_d2h_map.items()}

    @property
    def param_groups(self):
        return [group for optimizer in self.optim_dict.values() for group in optimizer.param_groups]

    def zero_grad(self):
        for parameter in self.param_d2h_map:
            parameter.grad = None

    @torch.no_grad()
    def step(self):
        for parameter, copy in self.param_d2h_map.items():
            copy.grad = parameter.grad
            self.optim_dict[parameter].step()
            parameter.copy_(copy)


def test_optimizer_that_steps_host_copies_trains_as_a_plain_one():
    def run(make):
        model = Regressor()
        optimizer = make(model.parameters())
        controller = AutoDropController(model, optimizer, policy="paper", interval=2, threshold=180, delay=3)
        train(model, optimizer, 20, stepping(controller))
        return controller.history, [parameter.tolist() for parameter in model.parameters()]

    history, weights = run(OffloadsToHost)
    assert (history, weights) == run(lambda parameters: torch.optim.SGD(parameters, lr=0.1))
    assert events(history)


class KeepsUnderAnotherName(KeepsMasters):
    key = "w32"


class KeepsWhatWasLost(KeepsMasters):
    def precise(self, parameter):
        return parameter.float() - self.state[parameter]["c"]

    def store(self, parameter, values):
        self.state[parameter]["c"] = (parameter.copy_(values) - values).bfloat16()


class KeepsOutsideItsState(KeepsMasters):
    def store(self, parameter, values):
        vars(self).setdefault("copies", {})[parameter] = values
        parameter.copy_(values)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (KeepsUnderAnotherName, "w32"),
        (KeepsWhatWasLost, "c"),
        (KeepsOutsideItsState, "copies"),
        *((getattr(torch.optim, name), None) for name in ("AdamW", "RMSprop", "Adagrad", "Adamax", "Adadelta")),
        (optimi.AdamW, None),
    ],
)
def test_unknown_kind_gets_a_warning_and_plain_moments_get_none(kind, name, said):
    model = Regressor().bfloat16()
    optimizer = kind(model.parameters(), lr=0.01)
    train(model, optimizer, 6, stepping(AutoDropController(model, optimizer, policy="paper", interval=2)))
    assert [f"more precise weights than the model's, in {name!r}" in line for line in said(30)] == [True] * bool(name)
