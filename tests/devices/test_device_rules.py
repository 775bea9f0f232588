"""The rules that the other tests rely on. On real devices, these check the simulation's claims."""

import gc
import os

import pytest
import torch
import torch.distributed as dist
from test_device_syncs import counting_syncs


def ones(device):
    return torch.ones(4, device=device)


def evaluate(device, expression):
    return eval(expression, {"torch": torch, "ones": ones, "x": ones(device)})


@pytest.mark.parametrize(
    ("expression", "error", "words"),
    [
        ("x + ones('cpu')", RuntimeError, "same device"),
        ("torch.cat([x, ones('cpu')])", RuntimeError, "(?i)device"),
        ("x.numpy()", TypeError, "can't convert"),
    ],
)
def test_a_device_does_not_mix_with_the_host(any_gpu, expression, error, words):
    with pytest.raises(error, match=words):
        any_gpu.run(evaluate, expression)


def test_two_devices_do_not_mix(two_cuda_gpus):
    assert two_cuda_gpus.run(evaluate, "str((x.to(1) + ones('cuda:1')).device)") == "cuda:1"
    with pytest.raises(RuntimeError, match="same device"):
        two_cuda_gpus.run(evaluate, "x + ones('cuda:1')")


@pytest.mark.parametrize(
    ("expression", "error"),
    [
        ("x.double()", TypeError),
        ("torch.zeros(1, dtype=torch.float64, device=x.device)", TypeError),
        ("x.take(torch.tensor([0], device=x.device))", NotImplementedError),
    ],
)
def test_what_apple_lacks(apple_gpu, expression, error):
    with pytest.raises(error, match="MPS"):
        apple_gpu.run(evaluate, expression)


def syncs_in(device, expression):
    names, counts = {"torch": torch, "x": ones(device), "host": ones("cpu")}, []
    with counting_syncs(counts):
        eval(expression, names)
    return counts[0]


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        ("(x * x.sum()).fill_(2.0)", 0),
        ("x * host[0]", 0),
        ("host.to(x.device, non_blocking=True)", 0),
        ("host.to(x.device)", 1),
        ("torch.tensor([1.0], device=x.device)", 1),
        ("x.sum().item()", 1),
        ("x.tolist()", 1),
        ("host.copy_(x)", 1),
        ("x[x > 0]", 1),
    ],
)
def test_what_syncs(cuda_gpu, expression, count):
    assert cuda_gpu.run(syncs_in, expression) == count


def bytes_in_use(device):
    gc.collect()
    before = torch.cuda.memory_allocated()
    view = torch.empty(1024, device=device)[:1]
    while_viewed = torch.cuda.memory_allocated() - before
    del view
    return while_viewed, torch.cuda.memory_allocated() - before


def test_memory_is_held_as_long_as_any_view_of_it(cuda_gpu):
    assert cuda_gpu.run(bytes_in_use) == (4096, 0)


def bytes_in_the_cache(device):
    torch.accelerator.empty_cache()
    torch.accelerator.reset_peak_memory_stats()
    before = torch.accelerator.memory_reserved()
    torch.empty(2**25, dtype=torch.uint8, device=device)
    cached = torch.accelerator.memory_reserved() - before
    torch.accelerator.empty_cache()
    return cached, torch.accelerator.memory_reserved() - before, torch.accelerator.max_memory_reserved() - before


def test_freed_memory_stays_reserved_until_the_cache_is_emptied(cuda_gpu):
    assert cuda_gpu.run(bytes_in_the_cache) == (2**25, 0, 2**25)


def test_no_more_fits_than_the_device_has(cuda_gpu):
    with pytest.raises(torch.OutOfMemoryError):
        cuda_gpu.run(evaluate, "torch.empty(torch.accelerator.get_memory_info()[1] // 4 + 1, device=x.device)")


def capture_and_replay(device):
    total, term, graph = ones(device), ones(device), torch.cuda.CUDAGraph()
    number = 2.0
    with torch.cuda.graph(graph):
        total.add_(term * number)
    seen = [total[0].item()]
    for number in (10.0, 100.0):
        term.fill_(number)
        graph.replay()
        seen.append(total[0].item())
    return seen


def test_a_graph_runs_only_when_replayed_and_reads_tensors_anew_but_not_numbers(cuda_gpu):
    assert cuda_gpu.run(capture_and_replay) == [1, 21, 221]


def gather_ranks(_, sets_device):
    if sets_device:
        torch.cuda.set_device(int(os.environ["RANK"]))
    dist.init_process_group("nccl")
    ranks = [None, None]
    try:
        dist.all_gather_object(ranks, dist.get_rank())
        dist.all_reduce(ones("cpu"))
    except RuntimeError as error:
        return ranks, str(error)


def test_nccl_takes_no_host_tensor(two_cuda_gpus):
    for ranks, error in two_cuda_gpus.launch(2, gather_ranks, True):
        assert ranks == [0, 1]
        assert "No backend type associated with device type cpu" in error


def test_nccl_sends_objects_through_the_current_device(two_cuda_gpus):
    for _, error in two_cuda_gpus.launch(2, gather_ranks, False):
        assert "Duplicate GPU detected" in error
