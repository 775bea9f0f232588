"""State of many tensors or many ranks, and the memory that taking it up needs."""

from itertools import accumulate

import pytest
import torch
from safetensors import safe_open
from torch import nn

from autodrop import AutoDropController
from autodrop.checkpoint.resharding import SavedBlock, plan_transfers
from autodrop.weights import Region, Shard, coordinates
from autodrop.weights import sample as sampling


def wander(optimizer, controller, steps):
    for _ in range(steps):
        optimizer.step()
        controller.step()


def controlled(model, **options):
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
    return optimizer, AutoDropController(model, optimizer, **options)


def test_file_has_a_tensor_for_each_block_and_not_for_each_parameter(tmp_path):
    model = nn.ParameterList(torch.randn(2) for _ in range(300))
    optimizer, controller = controlled(model, total_steps=100)
    wander(optimizer, controller, 22)
    controller.save_state(tmp_path)
    with safe_open(next(tmp_path.glob("autodrop/*.safetensors")), "pt") as file:
        assert (len(file.keys()), file.metadata()) == (20 + 2 + 1, None)  # snapshots, good weights, the index


@pytest.mark.parametrize("policy", ["paper", "smoothed"])
def test_resume_needs_no_more_memory_than_the_run_did(tmp_path, policy):
    model = nn.ParameterList(torch.randn(2**19) for _ in range(4))
    for parameter in model:
        parameter.grad = torch.randn_like(parameter)

    def peak(*, resumes):
        optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
            controller = AutoDropController(model, optimizer, policy=policy, interval=1, threshold=0)
            if resumes:
                controller.load_state(tmp_path)
            wander(optimizer, controller, 3)
        controller.save_state(tmp_path)
        controller.close()
        changes = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
        return max(accumulate(event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns())))

    first = peak(resumes=False)
    assert peak(resumes=True) <= 1.01 * first


WHOLE = {"a": torch.randn(12, 10), "b": torch.randn(7), "c": torch.randn(6, 4, 2)}


def cut(how, rank, ranks):
    """A rank's shards of `WHOLE`."""
    for name, whole in WHOLE.items():
        runs, values = list(Region.whole(whole.shape).runs), whole
        if (dimension := {"rows": 0, "columns": 1, "replicated": 9}[how]) < whole.ndim:
            size = whole.shape[dimension]
            start, stop = (min(size, -(-size // ranks) * r) for r in (rank, rank + 1))
            runs[dimension], values = ((start, stop),) * (start < stop), whole.narrow(dimension, start, stop - start)
        yield Shard(name, Region(tuple(whole.shape), tuple(runs)), 1, values.clone().detach)


def vector_of(kind, *layout):
    own = kind(list(cut(*layout)), offload=False)
    own.read_into(vector := own.grow([]))
    return own, vector


def saved_by(kind, how, ranks):
    for own, vector in (vector_of(kind, how, rank, ranks) for rank in range(ranks)):
        for block, values in zip(own.blocks, vector, strict=True):
            yield SavedBlock([(shard.name, shard.region) for shard in block.shards], [values].__getitem__)


@pytest.mark.parametrize("kind", [coordinates.AllCoordinates, sampling.SampledCoordinates])
@pytest.mark.parametrize("after", [("rows", 2), ("rows", 16), ("columns", 3), ("replicated", 1)])
@pytest.mark.parametrize("before", [("rows", 5), ("columns", 4), ("replicated", 2)])
def test_any_sharding_gives_each_rank_of_any_other_its_own_values(monkeypatch, kind, before, after):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 60)
    monkeypatch.setattr(coordinates, "CPU_CHUNK", 40)
    saved = list(saved_by(kind, *before))
    for rank in range(after[1]):
        own, expected = vector_of(kind, after[0], rank, after[1])
        vector = [torch.full_like(part, torch.nan) for part in expected]
        for transfer in plan_transfers(own, saved):
            transfer.check(0)
            transfer.fill(0, vector)
        assert all(map(torch.equal, vector, expected))


@pytest.mark.parametrize("kind", [coordinates.AllCoordinates, sampling.SampledCoordinates])
def test_missing_rank_is_an_error(kind):
    with pytest.raises(ValueError, match="do not cover"):
        plan_transfers(vector_of(kind, "replicated", 0, 1)[0], list(saved_by(kind, "rows", 3))[1:])
