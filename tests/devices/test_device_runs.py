"""A run on a device is the run on the CPU."""

import pytest
import torch
from accelerate import dispatch_model
from device_training import POLICIES, SAMPLED, SMALL, Descent, assert_same_outcome, on_the_cpu, outcome, whole_run
from helpers import QUICK_PAPER, Loop, Regressor, events
from torch.utils._pytree import tree_leaves

NETWORK_POLICIES = {"paper": QUICK_PAPER, "auto": {"total_steps": 30, "interval": 2}, "smoothed": POLICIES["smoothed"]}
each_policy = pytest.mark.parametrize("policy", POLICIES)


def train_network(model, policy, **options):
    loop = Loop(model, **NETWORK_POLICIES[policy], **options).run(30)
    return outcome(loop.controller, model)


def network_on(device, policy, **options):
    return train_network(Regressor().to(device), policy, **options)


@pytest.mark.parametrize("offload", [False, True], ids=["on_device", "offload"])
@each_policy
def test_same_run_as_on_the_cpu(cuda_gpu, policy, offload):
    assert_same_outcome(cuda_gpu.run(network_on, policy, offload=offload), network_on("cpu", policy))


def test_the_default_policy_runs_on_apple(apple_gpu):
    assert_same_outcome(apple_gpu.run(network_on, "auto"), network_on("cpu", "auto"))


def network_on_two_devices(_, policy):
    model = dispatch_model(Regressor(), {"first": 0, "dropout": 0, "second": 1})
    model.second.register_forward_hook(lambda _module, _inputs, output: output.to(0))
    return train_network(model, policy), {str(weights.device) for weights in model.parameters()}


@pytest.mark.parametrize("policy", ["auto", "paper"])
def test_model_spread_over_two_devices(two_cuda_gpus, policy):
    actual, devices = two_cuda_gpus.run(network_on_two_devices, policy)
    assert devices == {"cuda:0", "cuda:1"}
    assert_same_outcome(actual, network_on("cpu", policy))


@pytest.mark.parametrize(
    ("policy", "shapes"), [("auto", SAMPLED), ("paper", SMALL), ("smoothed", SAMPLED)], ids=list(POLICIES)
)
def test_channels_last_weights_give_the_run_of_contiguous_ones(any_gpu, policy, shapes):
    actual = any_gpu.run(whole_run, policy, shapes=shapes, channels_last=True)
    assert_same_outcome(actual, on_the_cpu(policy, shapes=shapes))


@pytest.mark.parametrize(("policy", "offload"), [("auto", False), ("paper", True), ("smoothed", False)])
def test_bf16_weights(any_gpu, policy, offload):
    options = {"shapes": SAMPLED, "dtype": torch.bfloat16}
    actual = any_gpu.run(whole_run, policy, offload=offload, **options)
    # A real device may round a step the other way, by 1/64 for weights between 2 and 4.
    assert_same_outcome(actual, on_the_cpu(policy, **options), degrees=0.5, tolerance=4 / 64)


def resumed_run(device, policy, step, folder, through_files, **options):
    first = Descent(device, policy, **options).start().run_to(step)
    first.save(folder)
    state = first.controller.state_dict()
    second = Descent(device, policy, **options).start()
    second.load_weights(folder)
    if through_files:
        second.controller.load_state(folder)
    else:
        second.controller.load_state_dict(state)
    return second.finish(), {leaf.device.type for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor)}


@pytest.mark.parametrize(("through_files", "offload"), [(True, False), (False, True)], ids=["files", "offloaded_dict"])
@each_policy
def test_a_resume_just_before_a_drop(any_gpu, policy, offload, through_files, tmp_path):
    expected = on_the_cpu(policy)
    step = events(expected.history)[0] - 1
    actual, devices_in_state = any_gpu.run(resumed_run, policy, step, tmp_path, through_files, offload=offload)
    assert_same_outcome(actual, expected)
    assert devices_in_state == {"cpu"}
