"""Time and peak memory of one measurement, beside the obvious ways to do the same work."""

import argparse
import ctypes
import gc
import logging
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from autodrop import AutoDropController

# Tensors of a transformer's sizes: matrices with their biases.
MODELS = {
    "10M": [(1024, 1024), (1024,)] * 10,
    "100M": [(2048, 2048), (2048,)] * 24,
    "10,000 tensors": [(32, 32)] * 10_000,
}
ROUNDS = 15
WARM_STEPS = 27  # fill the longest spans, and open a window where one is wanted
Work = Callable[[], None]
#: Given the model and its optimizer, builds a method and returns the work to time.
Method = Callable[[nn.Module, torch.optim.Optimizer], Work]


def autodrop(policy: str, *, averaging: bool, keep_average: bool = False) -> Method:
    def build(model: nn.Module, optimizer: torch.optim.Optimizer) -> Work:
        # An optimizer that holds the same weights but takes free steps, so that only AutoDrop is timed.
        idle = IdleOptimizer(model.parameters(), {"lr": 0.1})
        threshold = 180 if averaging else 0
        options = {"threshold": threshold, "delay": 10**5, "total_steps": 10**6, "early_drop": False, "recover": False}
        if policy == "smoothed":  # each step adds to its mean, and that is what is timed
            controller = AutoDropController(model, idle, policy=policy, interval=WARM_STEPS, recover=False)
        else:
            controller = AutoDropController(
                model, idle, policy=policy, interval=1, keep_average=keep_average, **options
            )

        def work() -> None:
            idle.step()
            controller.step()

        for step in range(WARM_STEPS):
            # Back and forth, for an angle that saturates; or straight on, for one that does not.
            move = -0.002 if averaging and step % 3 == 0 else 0.001
            torch._foreach_add_([p.data for p in model.parameters()], move)
            work()
        if any(record["event"] for record in controller.history) != averaging:
            raise RuntimeError(f"the {policy} policy is not in the state that is to be measured")
        return work

    return build


def running_average(model: nn.Module, optimizer: torch.optim.Optimizer) -> Work:
    """One update, which each of a run's first 100 steps has, and no measurement."""
    idle = IdleOptimizer(model.parameters(), {"lr": 0.1})
    controller = AutoDropController(model, idle, keep_average=True, observe=True, interval=10**6)

    def work() -> None:
        idle.step()
        controller.step()

    work()
    return work


class IdleOptimizer(torch.optim.Optimizer):
    def step(self) -> None:
        pass


def flatten_and_subtract(model: nn.Module, optimizer: torch.optim.Optimizer) -> Work:
    def flatten() -> torch.Tensor:
        return nn.utils.parameters_to_vector(model.parameters()).detach()

    position, last_move = flatten(), flatten()

    def work() -> None:
        nonlocal position, last_move
        now = flatten()
        move = now - position
        (move.dot(last_move) / (move.norm() * last_move.norm())).item()
        position, last_move = now, move

    return work


def move_the_bytes(model: nn.Module, optimizer: torch.optim.Optimizer) -> Work:
    """In one copy, the least that the exact angle needs: it reads three vectors, and writes two of them."""
    weights = list(model.parameters())
    source = torch.randn(5 * sum(tensor.numel() for tensor in weights) // 2, device=weights[0].device)
    target = torch.empty_like(source)

    def work() -> None:
        target.copy_(source)

    return work


def averaged_model(model: nn.Module, optimizer: torch.optim.Optimizer) -> Work:
    average = AveragedModel(model)
    average.update_parameters(model)
    return lambda: average.update_parameters(model)


METHODS: dict[str, Method] = {
    '`"auto"`': autodrop("auto", averaging=False),
    '`"auto"`, averaging': autodrop("auto", averaging=True),
    '`"paper"`': autodrop("paper", averaging=False),
    '`"paper"`, averaging': autodrop("paper", averaging=True),
    '`"smoothed"`, each step': autodrop("smoothed", averaging=False),
    "flatten and subtract": flatten_and_subtract,
    "`keep_average`, one update": running_average,
    '`keep_average` and `"auto"`, averaging': autodrop("auto", averaging=True, keep_average=True),
    "`AveragedModel`": averaged_model,
}


class PeakMemory:
    """Bytes above the present use: the allocator's on a GPU, and the resident set on a CPU (Linux with glibc)."""

    def __init__(self, device: torch.device) -> None:
        self._is_cuda = device.type == "cuda"
        gc.collect()
        if self._is_cuda:
            torch.cuda.reset_peak_memory_stats()
        else:
            ctypes.CDLL("libc.so.6").malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
        self._start = self._peak()

    def extra(self) -> int:
        return self._peak() - self._start

    def _peak(self) -> int:
        if self._is_cuda:
            return torch.cuda.max_memory_allocated()
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def seconds(work: Work, device: torch.device) -> float:
    wait = torch.cuda.synchronize if device.type == "cuda" else torch.cpu.synchronize
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def measure(
    shapes: list[tuple[int, ...]], device: torch.device, methods: dict[str, Method] = METHODS
) -> dict[str, tuple[float, float, float]]:
    """For each method: its time in AdamW steps, its bytes for each parameter, and the seconds of an AdamW step."""
    model = nn.ParameterList([torch.randn(shape, device=device) for shape in shapes])
    for parameter in model:
        parameter.grad = torch.randn_like(parameter)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    optimizer.step()
    results = {}
    for name, build in methods.items():
        memory = PeakMemory(device)
        work = build(model, optimizer)
        # In turns, so that both sides of each ratio meet the same load on the machine.
        pairs = [(seconds(optimizer.step, device), seconds(work, device)) for _ in range(ROUNDS)]
        results[name] = (
            statistics.median(ours / adamw for adamw, ours in pairs),
            memory.extra() / sum(parameter.numel() for parameter in model),
            statistics.median(adamw for adamw, _ in pairs),
        )
        del work
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    logging.getLogger("autodrop").setLevel(logging.ERROR)

    measure([(600, 600)], args.device)  # loads library code, which would count as memory
    results = {name: measure(MODELS[name], args.device) for name in args.models}
    for column, title in enumerate(["time, in fused AdamW steps", "peak extra bytes per parameter"]):
        print(f"\n| {title} | {' | '.join(results)} |\n{'| --- ' * (len(results) + 1)}|")
        for method in METHODS:
            print(f"| {method} | {' | '.join(f'{result[method][column]:.2f}' for result in results.values())} |")
    for name, result in results.items():
        print(f"One AdamW step at {name}: {1000 * statistics.median(row[2] for row in result.values()):.0f} ms")


if __name__ == "__main__":
    main()
