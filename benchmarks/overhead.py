"""What AutoDrop adds to a whole Trainer run, or whether its cost grows over a million steps. Needs Linux or macOS.

A machine's speed drifts by far more than AutoDrop costs, so whole runs cannot be timed one after another. Here three
Trainers take turns at each step: one with AutoDrop, and two without, whose difference shows what can be resolved. To
time one part, such as recover, all three have AutoDrop and only one has that part.

Trainers in one process share its allocator and its mode for denormals, so harm done to those would slow all three
alike. A second race therefore gives each a process, and compares the forward and backward passes, in which none of
AutoDrop's code runs. It is short, so AutoDrop measures at every step, and allocates as often as it ever does.
"""

import argparse
import gc
import logging
import math
import multiprocessing
import resource
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, permutations
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import psutil
import torch
from transformers import GPT2Config, GPT2LMHeadModel, PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from autodrop import AutoDrop, AutoDropController

WITH_AUTODROP, PLAIN, CONTROL = ENTRANTS = ("AutoDrop", "plain", "control")
BLOCKS, STUDENT_T = 20, 2.09  # for 95%, with that many degrees of freedom


@dataclass
class Run:
    """Seconds of each turn. The first holds the start of training, and the last its end."""

    whole: np.ndarray
    passes: np.ndarray
    page_faults: int  # in the passes
    denormals: int
    flushes_denormals: bool

    @property
    def rest(self) -> np.ndarray:
        return self.whole - self.passes


Race = dict[str, Run]


class Turns(TrainerCallback):
    """Lets its Trainer run only when told to, a step at a time, and notes what each turn used."""

    def __init__(self, referee: Connection, clock: Callable[[], float]) -> None:
        self.whole: list[float] = []
        self.passes = [0.0]
        self.page_faults = 0
        self._referee, self._clock = referee, clock
        self._random_state = torch.get_rng_state()

    def begin(self) -> None:
        self._referee.send(None)
        self._referee.recv()
        torch.set_rng_state(self._random_state)  # Trainers in one process share the generator
        self._start = self._clock()

    def end(self) -> None:
        self.whole.append(self._clock() - self._start)
        self._random_state = torch.get_rng_state()

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.end()
        self.begin()

    def before_forward(self, *_: Any) -> None:
        self.page_faults -= page_faults()
        self._passes_start = self._clock()

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        self.passes.append(self._clock() - self._passes_start)
        self.page_faults += page_faults()


def page_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt


def make_trainer(folder: str, steps: int) -> Trainer:
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=256, n_positions=64, n_embd=192, n_layer=3, n_head=3, bos_token_id=0, eos_token_id=0)
    model = GPT2LMHeadModel(config)
    model.loss_type = "ForCausalLM"  # or transformers says so at each start
    data = [{"input_ids": row, "labels": row} for row in torch.randint(256, (2000, 64))]
    args = TrainingArguments(
        folder, max_steps=steps, save_strategy="no", report_to="none", disable_tqdm=True, use_cpu=True
    )
    trainer = Trainer(model, args, train_dataset=data)
    trainer.remove_callback(PrinterCallback)
    return trainer


@dataclass(frozen=True)
class Track:
    """What the entrants train, and what times them."""

    make_trainer: Callable[[str, int], Trainer] = make_trainer
    clock: Callable[[], float] = time.process_time


ON_A_CPU = Track()


def count_denormals(optimizer: torch.optim.Optimizer) -> int:
    """In the weights and the optimizer's state."""
    tensors = [tensor for weights, state in optimizer.state.items() for tensor in (weights, *state.values())]
    return sum(int(((tensor != 0) & (tensor.abs() < torch.finfo(tensor.dtype).tiny)).sum()) for tensor in tensors)


def flushes_denormals() -> bool:
    return bool(torch.tensor(torch.finfo(torch.float32).tiny) / 2 == 0)


def enter(callback: AutoDrop | None, steps: int, referee: Connection, track: Track) -> None:
    """Sends `None` at the end of each turn, and its `Run` after the last."""
    with referee, tempfile.TemporaryDirectory() as folder:
        trainer, turns = track.make_trainer(folder, steps), Turns(referee, track.clock)
        trainer.add_callback(turns)
        trainer.model.register_forward_pre_hook(turns.before_forward)
        turns.begin()
        if callback is not None:
            trainer.add_callback(callback)
        trainer.train()
        turns.end()
        times = np.array(turns.whole), np.array(turns.passes)
        referee.send(Run(*times, turns.page_faults, count_denormals(trainer.optimizer), flushes_denormals()))


def race(steps: int, *, in_one_process: bool, option: str | None, track: Track = ON_A_CPU) -> Race:
    context = multiprocessing.get_context("fork")
    pipes, workers = {}, {}
    for name in ENTRANTS:
        pipes[name], theirs = context.Pipe()
        kind = threading.Thread if in_one_process else context.Process
        is_ours = name == WITH_AUTODROP
        options = {"early_drop": False, **({option: is_ours} if option else {})}
        callback = AutoDrop(**options) if is_ours or option else None
        workers[name] = kind(target=enter, args=(callback, steps, theirs, track), daemon=True)
        workers[name].start()
        if not in_one_process:
            theirs.close()
        pipes[name].recv()
    runs: Race = {}
    orders = cycle(permutations(ENTRANTS))  # so that each takes each place equally often
    while not runs:
        for name in next(orders):
            pipes[name].send(None)
            if (run := pipes[name].recv()) is not None:
                runs[name] = run
                workers[name].join()  # or its clearing up would fall into the next one's turn
    return runs


def warm_up() -> None:
    """Loads what the libraries load late, which would be charged to whichever Trainer came first."""
    with tempfile.TemporaryDirectory() as folder:
        trainer = make_trainer(folder, 2)
        trainer.add_callback(AutoDrop(keep_average=True))
        trainer.train()
    del trainer
    gc.collect()
    gc.freeze()  # a collection that walks all the libraries would hit one Trainer by chance


def compare(runs: Race, part: str) -> tuple[float, float, float]:
    """As shares of a plain run: what AutoDrop adds to `part`, the margin of that, and what the control adds."""
    ours, plain, control = (getattr(runs[name], part) for name in ENTRANTS)
    total = (runs[PLAIN].whole.sum() + runs[CONTROL].whole.sum()) / 2
    added, chance = (ours - (plain + control) / 2).sum(), (control - plain).sum()
    # The noise comes from the control, in blocks since it lasts for several steps. Against the mean of two runs,
    # the variance is 3/4 of that between two. A Trainer may also be slower throughout, which only `chance` shows.
    variance = 0.75 * sum(block.sum() ** 2 for block in np.array_split(control - plain, BLOCKS))
    return added / total, max(STUDENT_T * math.sqrt(variance), abs(chance)) / total, chance / total


def whole_run(steps: int, check_steps: int, *, option: str | None = None) -> None:
    warm_up()
    apart = race(check_steps, in_one_process=False, option=option)
    together = race(steps, in_one_process=True, option=option)

    print("| CPU time added, as a share of a plain run | by AutoDrop | by the control |\n| --- | --- | --- |")
    for title, runs, part in [
        ("the whole run", together, "whole"),
        ("its forward and backward passes", together, "passes"),
        ("the rest, where AutoDrop's code runs", together, "rest"),
        (f"the passes of {check_steps} steps, with a process each", apart, "passes"),
    ]:
        print("| {} | {:+.2%} ± {:.2%} | {:+.2%} |".format(title, *compare(runs, part)))

    print(f"\n| | {' | '.join(ENTRANTS)} |\n{'| --- ' * 4}|")
    for title, values in {
        "page faults in a step's passes, with a process each": [apart[n].page_faults // check_steps for n in ENTRANTS],
        "flushes denormals, with a process each": [apart[n].flushes_denormals for n in ENTRANTS],
        "denormal weights and moments after the whole run": [together[n].denormals for n in ENTRANTS],
    }.items():
        print(f"| {title} | {' | '.join(map(str, values))} |")

    added, margin, _ = compare(together, "whole")
    print(f"\n{steps} Trainer steps of a 1.4M-parameter GPT-2 take {together[PLAIN].whole.sum():.1f} s of CPU time.")
    print(f"{option or 'AutoDrop'} adds {added:.1%} ± {margin:.1%}.")


def long_run(steps: int) -> None:
    model = torch.nn.Linear(8, 8)
    for parameter in model.parameters():
        parameter.grad = torch.empty_like(parameter)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=0.1)
    controller = AutoDropController(model, optimizer, total_steps=steps, interval=100)
    print("| steps | controller's time over SGD's | resident MB, less the first row's | records |")
    print("| --- | --- | --- | --- |")
    first, fifth = None, steps // 5
    for part in range(1, 6):
        ours = theirs = 0.0
        for _ in range(fifth):
            model.weight.grad.normal_()
            model.bias.grad.normal_()
            start = time.perf_counter()
            optimizer.step()
            middle = time.perf_counter()
            controller.step()
            ours, theirs = ours + time.perf_counter() - middle, theirs + middle - start
        resident = psutil.Process().memory_info().rss / 1e6
        first = first or resident
        print(f"| {fifth * part:,} | {ours / theirs:.3f} | {resident - first:.1f} | {len(controller.history):,} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=500, help="of the race in one process")
    parser.add_argument("--check-steps", type=int, default=30, help="of the race with a process each")
    parser.add_argument(
        "--long-run", type=int, nargs="?", const=10**6, metavar="STEPS", help="time a tiny model's many steps instead"
    )
    for flag, option in {"--keep-average": "keep_average", "--recover": "recover"}.items():
        parser.add_argument(flag, dest="option", action="store_const", const=option, help="time this part alone")
    args = parser.parse_args()
    torch.set_num_threads(1)  # idle threads spin, which would count as CPU time
    logging.getLogger("autodrop").setLevel(logging.ERROR)
    if args.long_run:
        long_run(args.long_run)
    else:
        whole_run(args.steps, args.check_steps, option=args.option)


if __name__ == "__main__":
    main()
