"""What AutoDrop adds to a whole Trainer run, and whether its cost grows over a million steps."""

import argparse
import logging
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

import psutil
import torch
from transformers import GPT2Config, GPT2LMHeadModel, PrinterCallback, Trainer, TrainingArguments, set_seed

from autodrop import AutoDrop, AutoDropController
from autodrop.learning_rate import LearningRate


class Stopwatch:
    """Adds up the time in the methods that it is put around, without counting nested calls twice."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0

    def around(self, owner: type, name: str) -> None:
        method: Callable[..., Any] = getattr(owner, name)

        def timed(*args: Any, **kwargs: Any) -> Any:
            self._depth += 1
            start = time.perf_counter()
            try:
                return method(*args, **kwargs)
            finally:
                self._depth -= 1
                self.seconds += 0 if self._depth else time.perf_counter() - start

        setattr(owner, name, timed)


def train(steps: int, callbacks: list[Any]) -> float:
    set_seed(0)
    model = GPT2LMHeadModel(GPT2Config(vocab_size=256, n_positions=64, n_embd=192, n_layer=3, n_head=3))
    data = [{"input_ids": row, "labels": row} for row in torch.randint(256, (2000, 64))]
    with tempfile.TemporaryDirectory() as folder:
        args = TrainingArguments(folder, max_steps=steps, save_strategy="no", report_to="none", disable_tqdm=True)
        trainer = Trainer(model, args, train_dataset=data, callbacks=callbacks)
        trainer.remove_callback(PrinterCallback)
        start = time.perf_counter()
        trainer.train()
        return time.perf_counter() - start


def whole_run(steps: int, pairs: int) -> None:
    train(10, [AutoDrop])
    stopwatch = Stopwatch()
    for name in ("on_train_begin", "on_step_end", "on_train_end"):
        stopwatch.around(AutoDrop, name)
    stopwatch.around(LearningRate, "apply")
    stopwatch.around(LearningRate, "_step_scheduler")
    with_it, without = [], []
    for pair in range(pairs):
        for uses_it in (True, False) if pair % 2 else (False, True):
            (with_it if uses_it else without).append(train(steps, [AutoDrop] if uses_it else []))
    ratios = ", ".join(f"{ours / plain:.3f}" for ours, plain in zip(with_it, without, strict=True))
    print(f"{steps} Trainer steps of a 1.4M-parameter GPT-2 take {statistics.median(without):.1f} s without AutoDrop.")
    print(f"Time with it over time without, in each pair: {ratios}")
    print(
        f"Time inside AutoDrop over the rest of its runs: {stopwatch.seconds / (sum(with_it) - stopwatch.seconds):.2%}"
    )


def million_steps() -> None:
    model = torch.nn.Linear(8, 8)
    for parameter in model.parameters():
        parameter.grad = torch.empty_like(parameter)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=0.1)
    controller = AutoDropController(model, optimizer, total_steps=10**6, interval=100)
    print("\n| steps | controller's time over SGD's | resident MB, less the first row's | records |")
    print("| --- | --- | --- | --- |")
    first = None
    for part in range(1, 6):
        ours = theirs = 0.0
        for _ in range(200_000):
            model.weight.grad.normal_()
            model.bias.grad.normal_()
            start = time.perf_counter()
            optimizer.step()
            middle = time.perf_counter()
            controller.step()
            ours, theirs = ours + time.perf_counter() - middle, theirs + middle - start
        resident = psutil.Process().memory_info().rss / 1e6
        first = first or resident
        print(f"| {200_000 * part:,} | {ours / theirs:.3f} | {resident - first:.1f} | {len(controller.history):,} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    logging.getLogger("autodrop").setLevel(logging.ERROR)
    whole_run(args.steps, args.pairs)
    million_steps()


if __name__ == "__main__":
    main()
