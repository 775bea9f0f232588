"""These need one GPU, or two."""

import os

import numpy as np
import pytest
import torch
import torch.distributed as dist
from accelerate import dispatch_model
from helpers import QUICK_PAPER, Loop, Regressor, angles, batch, events, flat

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
needs_two = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA GPUs")
POLICIES = [QUICK_PAPER, {"total_steps": 30}]


def assert_same_as_on_cpu(history, options):
    expected = Loop(**options).run(30).controller.history
    assert angles(history) == pytest.approx(angles(expected), abs=0.01)
    assert events(history) == events(expected) != []


@pytest.mark.parametrize("offload", [False, True])
@pytest.mark.parametrize("options", POLICIES)
def test_same_run_as_on_the_cpu(options, offload):
    loop = Loop(Regressor().cuda(), offload=offload, **options).run(30)
    assert_same_as_on_cpu(loop.controller.history, options)
    np.testing.assert_allclose(flat(loop.model), flat(Loop(**options).run(30).model), atol=1e-4)


@pytest.mark.parametrize("options", POLICIES)
def test_offload_leaves_nothing_on_the_device(options):
    model = torch.nn.Linear(1024, 1024).cuda()
    before = torch.cuda.memory_allocated()
    loop = Loop(model, offload=True, **options)
    for _ in range(30):
        loop.optimizer.step()
        loop.controller.step()
        assert torch.cuda.memory_allocated() == before


@pytest.mark.parametrize("policy", ["paper", "auto"])
def test_only_a_measurement_syncs_and_only_once(policy, recwarn):
    loop = Loop(Regressor().cuda(), policy=policy, interval=3, threshold=180, delay=2, total_steps=60)
    for step in range(1, 61):
        loop.model(**{name: value.cuda() for name, value in batch(step).items()})["loss"].backward()
        loop.optimizer.step()
        recwarn.clear()
        torch.cuda.set_sync_debug_mode("warn")
        try:
            loop.controller.step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
        assert sum("called a synchronizing" in str(warning.message) for warning in recwarn) == (step % 3 == 0)
        loop.optimizer.zero_grad()


@needs_two
@pytest.mark.parametrize("options", POLICIES)
def test_model_spread_over_two_devices(options):
    model = dispatch_model(Regressor(), {"first": 0, "dropout": 0, "second": 1})
    model.second.register_forward_hook(lambda _module, _inputs, output: output.to(0))
    assert_same_as_on_cpu(Loop(model, **options).run(30).controller.history, options)


def fsdp2_over_nccl(options):
    from torch.distributed.fsdp import fully_shard

    from autodrop import AutoDropController

    torch.cuda.set_device(int(os.environ["RANK"]))
    dist.init_process_group("nccl")
    model = fully_shard(Regressor().cuda())
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)
    controller = AutoDropController(model, optimizer, **options)
    for step in range(30):
        model(**{name: value.cuda() for name, value in batch(step).items()})["loss"].backward()
        optimizer.step()
        controller.step()
        optimizer.zero_grad()
    return controller.history


@needs_two
@pytest.mark.parametrize("options", POLICIES)
def test_fsdp2_over_nccl(options):
    from distributed.launcher import launch

    for history in launch(2, fsdp2_over_nccl, options, start_method="spawn"):
        assert_same_as_on_cpu(history, options)
