"""Ranks that each have a device meet on one back end, and keep to their own device."""

import os

import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from device_training import POLICIES, Descent, assert_same_history, assert_same_outcome, on_the_cpu
from helpers import Loop, Regressor, batch
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from autodrop import AutoDropController

STEPS = 16  # few, since sharded steps are slow to simulate
MIXED = "cpu:gloo,cuda:nccl"
each_back_end = pytest.mark.parametrize("back_end", ["nccl", MIXED], ids=["nccl", "mixed"])


def own_device():
    return torch.device("cuda", int(os.environ["RANK"]))


def train(model, device, policy, folder=None, **options):
    """Every rank sees the whole batch. With a folder, the run is saved and loaded half-way."""
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=0.1, momentum=0.5)
    controller = AutoDropController(model, optimizer, total_steps=STEPS, **POLICIES[policy], **options)
    for step in range(STEPS):
        model(**{name: value.to(device) for name, value in batch(step).items()})["loss"].backward()
        optimizer.step()
        controller.step()
        optimizer.zero_grad()
        if folder is not None and step == STEPS // 2:
            controller.save_state(folder)
            controller.load_state(folder)
    controller.close()
    return controller.history


def fsdp2(_, back_end, make_model, policy, options):
    torch.cuda.set_device(own_device())
    dist.init_process_group(back_end)
    model = fully_shard(make_model().cuda())
    trained_values = sum(weights.to_local().numel() for weights in model.parameters() if weights.requires_grad)
    return train(model, own_device(), policy, **options), trained_values


@pytest.mark.parametrize(("policy", "offload"), [("auto", False), ("paper", True)])
def test_fsdp2_over_nccl(two_cuda_gpus, policy, offload):
    expected = Loop(total_steps=STEPS, **POLICIES[policy]).run(STEPS).controller.history
    for history, _ in two_cuda_gpus.launch(2, fsdp2, "nccl", Regressor, policy, {"offload": offload}):
        assert_same_history(history, expected)


def one_trainable_row():
    model = Regressor(hidden=1)
    model.second.requires_grad_(False)
    return model


@pytest.mark.parametrize(("back_end", "policy"), [("nccl", "paper"), (MIXED, "auto")], ids=["nccl", "mixed"])
def test_a_rank_with_no_trainable_shard(two_cuda_gpus, back_end, policy):
    ranks = two_cuda_gpus.launch(2, fsdp2, back_end, one_trainable_row, policy, {})
    assert [trained_values for _, trained_values in ranks] == [6, 0]
    for history, _ in ranks:
        assert_same_history(history, train(one_trainable_row(), "cpu", policy))


def ddp(_, back_end, sets_device, offloading_ranks, folder):
    device = own_device()
    if sets_device:
        torch.cuda.set_device(device)
    dist.init_process_group(back_end)
    model = DistributedDataParallel(Regressor().to(device))
    history = train(model, device, "paper", folder, offload=device.index in offloading_ranks)
    return history, torch.cuda.max_memory_allocated(1 - device.index)


@each_back_end
def test_one_rank_offloads_and_the_other_does_not(two_cuda_gpus, back_end):
    for history, _ in two_cuda_gpus.launch(2, ddp, back_end, True, {1}, None):
        assert_same_history(history, train(Regressor(), "cpu", "paper"))


@pytest.mark.parametrize(
    ("back_end", "offloading_ranks"),
    [("nccl", set()), ("nccl", {0, 1}), (MIXED, set())],
    ids=["nccl", "offload", "mixed"],
)
def test_ddp_without_set_device_keeps_off_the_other_device(two_cuda_gpus, back_end, offloading_ranks, tmp_path):
    for history, bytes_on_other_device in two_cuda_gpus.launch(2, ddp, back_end, False, offloading_ranks, tmp_path):
        assert bytes_on_other_device == 0
        assert_same_history(history, train(Regressor(), "cpu", "paper"))


def replica_over_gloo(device, policy, difference):
    """gloo takes no tensor on Apple's GPU, so DDP cannot run there. These replicas agree by taking the same steps."""
    dist.init_process_group("gloo")
    descent = Descent(device, policy, channels_last=True, accelerator=Accelerator(cpu=True))
    descent.model[0].detach().add_(difference * dist.get_rank())
    return descent.start().finish()


def test_equal_replicas_on_apple_pass_the_check_at_the_start(apple_gpu):
    for actual in apple_gpu.launch(2, replica_over_gloo, "auto", 0.0):
        assert_same_outcome(actual, on_the_cpu("auto"))


def refusal_of_unequal_replicas(device):
    with pytest.raises(ValueError) as refusal:
        replica_over_gloo(device, "paper", 1.0)
    return str(refusal.value)


def test_unequal_replicas_on_apple_are_refused(apple_gpu):
    for refusal in apple_gpu.launch(2, refusal_of_unequal_replicas):
        assert "differ between ranks" in refusal
