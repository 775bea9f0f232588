"""Time to save and load the state of a model with very many tensors, and to reshard it from very many ranks.

The ranks' checkpoint is made by playing each in turn, which is not timed, and takes many minutes at the default size.
"""

import argparse
import logging
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, Shard, init_device_mesh
from torch.testing._internal.distributed import fake_pg  # noqa: F401  (registers the back end)

from autodrop import AutoDropController

POLICIES = ("auto", "paper")
TINY = (8,)
COLUMNS = 8  # of the sharded tensors, which have a row for each rank
STEPS = 22  # "auto" then holds all the snapshots that it ever will
#: For each all-gather in turn, the tensor that one rank sent.
Messages = list[Tensor]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def new_controller(model: nn.Module, policy: str) -> tuple[AutoDropController, torch.optim.Optimizer]:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    options = {"interval": 1, "total_steps": 1000, "early_drop": False}
    return AutoDropController(model, optimizer, policy=policy, **options), optimizer


def trained_controller(model: nn.Module, policy: str) -> AutoDropController:
    controller, optimizer = new_controller(model, policy)
    weights = [parameter.detach() for parameter in model.parameters()]
    for _ in range(STEPS):
        torch._foreach_mul_(weights, 1.001)  # straight on, so that no drop discards a snapshot
        optimizer.step()
        controller.step()
    return controller


def many_tensors(count: int, folder: Path) -> Iterator[str]:
    """A row of the table for each policy."""
    model = nn.ParameterList(torch.randn(TINY) for _ in range(count))
    adam = torch.optim.Adam(model.parameters())
    for parameter in model.parameters():
        parameter.grad = torch.randn(TINY)
    adam.step()
    adam.zero_grad()
    controllers = {policy: trained_controller(model, policy) for policy in POLICIES}

    def save_with_torch(to: Path) -> None:
        torch.save({"model": model.state_dict(), "optimizer": adam.state_dict()}, to / "state.pt")

    ways = {"torch": (save_with_torch, lambda source: torch.load(source / "state.pt"))}
    ways |= {policy: (controller.save_state, controller.load_state) for policy, controller in controllers.items()}
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in ways}
    sizes = {}
    for _ in range(min(5, max(1, 10_000 // count))):  # in turns, so that all meet the same load on the machine
        for name, (save, load) in ways.items():
            place = Path(tempfile.mkdtemp(dir=folder))
            times[name].append((seconds(partial(save, place)), seconds(partial(load, place))))
            sizes[name] = megabytes(place)
    medians = {name: [statistics.median(column) for column in zip(*rows, strict=True)] for name, rows in times.items()}
    for policy in POLICIES:
        pairs = zip(medians[policy], medians["torch"], strict=True)
        cells = " | ".join(f"{ours / theirs:.2f} ({ours:.2f} s)" for ours, theirs in pairs)
        yield f'| {count:,} | `"{policy}"` | {cells} | {sizes[policy]:.1f} |'


class FullCounters(dist.Store):
    """Says that all ranks have added to each counter, so that none is waited for."""

    def __init__(self, ranks: int) -> None:
        super().__init__()
        self._ranks = ranks
        self._counts: Counter[str] = Counter()

    def add(self, key: str, amount: int) -> int:
        self._counts[key] += amount * self._ranks
        return self._counts[key]


@contextmanager
def playing(rank: int, ranks: int, others: list[Messages] | None = None) -> Iterator[Messages]:
    """Be one of `ranks`, and note what it sends. The others send the same, unless their messages are given."""
    sent: Messages = []
    store = FullCounters(ranks)

    def all_gather(received: list[Tensor], message: Tensor, *_: Any, **__: Any) -> None:
        if others is None:
            torch._foreach_copy_(received, [message] * ranks)
        else:
            for target, messages in zip(received, others, strict=True):
                theirs = messages[len(sent)].flatten()  # padded only to its own length
                target.zero_().view(-1)[: len(theirs)] = theirs
        sent.append(message.clone())

    with patch.object(sys, "excepthook", sys.excepthook):  # which each new group would wrap once more
        dist.init_process_group("fake", rank=rank, world_size=ranks, store=store)
    try:
        with (
            patch.object(dist, "all_gather", all_gather),
            patch.object(dist.distributed_c10d, "all_gather", all_gather),
        ):
            yield sent
    finally:
        dist.destroy_process_group()


def sharded_controller(model: nn.Module) -> AutoDropController:
    # DTensor remembers meshes, and would take an earlier rank's for this one if they were equal.
    mesh = init_device_mesh("cpu", (dist.get_world_size(),), mesh_dim_names=(f"seen from {dist.get_rank()}",))
    rows = (whole.detach().view(mesh.size(), -1, COLUMNS)[dist.get_rank()] for whole in model.parameters())
    shards = nn.ParameterList(DTensor.from_local(part.clone(), mesh, [Shard(0)]) for part in rows)
    return new_controller(shards, "auto")[0]


def save_from_ranks(model: nn.Module, ranks: int, source: Path, target: Path) -> None:
    """Turn one process's checkpoint into that of `ranks`, which are played one after another."""

    def play(rank: int, to: Path, others: list[Messages] | None = None) -> Messages:
        with playing(rank, ranks, others) as sent:
            controller = sharded_controller(model)
            controller.load_state(source)
            controller.save_state(to)
            controller.close()
        return sent

    messages = []
    (target / "autodrop").mkdir(parents=True)
    for rank in range(ranks):
        with tempfile.TemporaryDirectory() as own:
            messages.append(play(rank, Path(own)))
            (file,) = Path(own).glob("autodrop/*.safetensors")  # hearing only itself, it took rank 0's name
            shutil.move(file, target / f"autodrop/tensors-{rank}.safetensors")
    play(0, target, messages)  # now that it hears the others, rank 0 lists their files


def resharding(ranks: int, count: int, folder: Path) -> Iterator[str]:
    model = nn.ParameterList(torch.randn(ranks, COLUMNS) for _ in range(count))
    unsharded, sharded = folder / "unsharded", folder / "sharded"
    trained_controller(model, "auto").save_state(unsharded)
    save_from_ranks(model, ranks, unsharded, sharded)

    def compare(title: str, controller: AutoDropController) -> str:
        plain = seconds(partial(controller.load_state, unsharded))
        expected = controller.state_dict()["tensors"]
        ours = seconds(partial(controller.load_state, sharded))
        # A load that gave up and restarted measuring would look fast.
        torch.testing.assert_close(controller.state_dict()["tensors"], expected, rtol=0, atol=0)
        return f"| {title} | {ours:.2f} | {ours / plain:.1f} |"

    yield compare("one process", new_controller(model, "auto")[0])
    with playing(0, ranks // 2):
        yield compare(f"one of {ranks // 2:,} ranks", sharded_controller(model))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tensors", type=int, nargs="*", default=[2000, 100_000], help="give none to skip this part")
    parser.add_argument("--ranks", type=int, default=1024, help="an even number, or 0 to skip resharding")
    parser.add_argument("--sharded-tensors", type=int, default=100)
    args = parser.parse_args()
    if args.ranks % 2:
        parser.error(f"--ranks must be even, not {args.ranks}")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    logging.getLogger("autodrop").setLevel(logging.ERROR)

    with tempfile.TemporaryDirectory() as folder:
        if args.tensors:
            print("Times over those of `torch.save` and `torch.load` for the model and Adam's state.\n")
            print("| tensors | policy | save | load | MB |\n| --- | --- | --- | --- | --- |")
        for count in args.tensors:
            print(*many_tensors(count, Path(folder)), sep="\n", flush=True)
        if args.ranks:
            print(f'\nThe state of `"auto"` for {args.sharded_tensors:,} tensors, saved by {args.ranks:,} ranks.\n')
            print("| loaded by | seconds | over a load of what one process saved |\n| --- | --- | --- |", flush=True)
            print(*resharding(args.ranks, args.sharded_tensors, Path(folder)), sep="\n")


if __name__ == "__main__":
    main()
