"""Layouts that AutoDrop must place exactly, or refuse."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from helpers import events
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.placement_types import _StridedShard

from autodrop import AutoDropController
from autodrop.weights import sample as sampling
from autodrop.weights.dtensor import dtensor_shard

from .jobs import Job, build_model, prepare_loop, run, set_up
from .launcher import launch

PLACEMENTS = [
    ((5, 7), [Shard(0), Shard(1)]),
    ((5, 7), [Shard(0), Shard(0)]),
    ((1, 3), [Shard(0), Replicate()]),
    ((3, 5, 2), [Replicate(), Shard(1)]),
    ((8, 3), [_StridedShard(0, split_factor=2), Shard(0)]),
    ((12, 3), [Replicate(), _StridedShard(0, split_factor=3)]),
    ((7, 2), [_StridedShard(0, split_factor=2), Shard(0)]),
]


def sample_own_positions():
    """Each weight's value is its global position, so a sample shows where it was taken."""
    dist.init_process_group("gloo")
    sampling.SAMPLE_SIZE = 11
    mesh, found = init_device_mesh("cpu", (2, 2)), []
    for shape, placements in PLACEMENTS:
        whole = torch.arange(float(np.prod(shape))).view(shape)
        shard = dtensor_shard("w", distribute_tensor(whole, mesh, placements, src_data_rank=None), 4)
        own = sampling.SampledCoordinates([shard], offload=False)
        own.read_into(sample := own.grow([]))
        found.append((shard.replicas, [int(value) for part in sample for value in part]))
    return found


def test_ranks_together_sample_exactly_the_global_positions(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 11)
    for (shape, placements), *ranks in zip(PLACEMENTS, *launch(4, sample_own_positions), strict=True):
        replicas = 2 if Replicate() in placements else 1
        expected = sampling.sample_positions({"w": int(np.prod(shape))})["w"].tolist()
        assert {rank[0] for rank in ranks} == {replicas}
        assert sorted(value for _, values in ranks for value in values) == sorted(expected * replicas), placements


def split_in_secret(how):
    accelerator = Accelerator(cpu=True)
    torch.manual_seed(accelerator.process_index)
    model = nn.Linear(3, 2 + (accelerator.process_index if how == "pipeline" else 0))
    AutoDropController(model, torch.optim.SGD(model.parameters(), lr=0.1), accelerator=accelerator)


@pytest.mark.parametrize(("how", "cause"), [("pipeline", "pipeline parallelism"), ("experts", "differ between ranks")])
def test_model_split_without_a_back_end_is_refused(how, cause):
    for error in launch(2, split_in_secret, how, may_fail=True):
        assert "AutoDrop does not support" in error
        assert cause in error


def test_deepspeed_masters_outside_zero_are_refused(tmp_path):
    for error in launch(2, run, Job("zero0", precision="bf16"), tmp_path, may_fail=True):
        assert "does not support DeepSpeed's FP16_UnfusedOptimizer" in error


def deepspeed_with(owner, attribute, value):
    job = Job("zero3")
    set_up(job)
    accelerator, engine, optimizer = prepare_loop(job, build_model(job, None))
    target = engine if owner == "engine" else engine.optimizer
    assert getattr(target, attribute) != value  # fails if DeepSpeed renames it
    setattr(target, attribute, value)
    AutoDropController(engine, optimizer, accelerator=accelerator)


@pytest.mark.parametrize(
    ("owner", "attribute", "value", "name"),
    [
        ("engine", "has_moe_layers", True, "expert parallelism"),
        ("engine", "mp_world_size", 2, "tensor parallelism"),
        ("optimizer", "swap_optimizer", True, "NVMe offload"),
        ("optimizer", "zenflow", True, "ZenFlow"),
    ],
)
def test_deepspeed_features_that_move_the_masters_are_refused(owner, attribute, value, name):
    for error in launch(2, deepspeed_with, owner, attribute, value, may_fail=True):
        assert f"does not support DeepSpeed's {name}" in error


def test_deepspeed_stage_0_in_fp32_is_plain_data_parallelism(tmp_path):
    ours, alone = launch(2, run, Job("zero0"), tmp_path)[0], launch(1, run, Job("single"), tmp_path)[0]
    assert events(ours["paper"]) == events(alone["paper"]) != []


def plain_ddp_with_a_nan_on_one_rank():
    dist.init_process_group("gloo")
    model = nn.parallel.DistributedDataParallel(nn.Linear(3, 2))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    controller = AutoDropController(model, optimizer, total_steps=10)
    for step in range(10):
        optimizer.step()
        if dist.get_rank() == 1:
            model.module.bias.data[0] = np.nan if step < 7 else 0
        controller.step()
    return events(controller.history)


def test_nan_on_one_rank_holds_the_drop_back_on_all():
    assert launch(2, plain_ddp_with_a_nan_on_one_rank) == [[8], [8]]
