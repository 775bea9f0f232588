from dataclasses import asdict

import pytest
import torch

pytest.importorskip("prodigyopt")

from benchmarks.regret.methods import METHODS
from benchmarks.regret.runs import Run, execute
from benchmarks.regret.tasks import Task, TrainerTask
from benchmarks.regret.trainer.data import Examples
from benchmarks.regret.trainer.models import SmallLlama


class Counting(Examples):
    """Only the last three tokens are scored, as a chat's reply is."""

    vocabulary = 11

    def __init__(self, folder):
        starts = torch.randint(11, (3, 24, 1), generator=torch.Generator().manual_seed(0))
        rows = (starts + torch.arange(6)) % 11
        self.splits = {name: (rows[i], rows[i, :, -3:]) for i, name in enumerate(("train", "validation", "test"))}


class ReplyLlama(SmallLlama):
    def forward(self, characters):
        return super().forward(characters)[:, -3:]


COUNTING = TrainerTask(
    title="Counting",
    data=Counting,
    model=ReplyLlama,
    model_arguments=("vocabulary",),
    steps=18,
    batch_size=4,
    first_guess=1e-3,
)


@pytest.mark.parametrize(
    "method", ["linear-warmup", "range-test", "wsd", "prodigy", "schedule-free", "autodrop", "fixed-timing"]
)
def test_a_method_trains_alike_in_trainer_and_in_a_plain_loop(set_tasks, method):
    """The study of the search counts on this: it compares its own loop's runs with Trainer's."""
    set_tasks(trainer=COUNTING, loop=Task(**asdict(COUNTING)))
    trainer, loop = (
        execute(Run(task, method, 3e-3, 1, METHODS[method].candidates[0]), None) for task in ("trainer", "loop")
    )
    assert trainer["method_code"] != loop["method_code"]
    assert trainer["validation"]["loss"] == pytest.approx(loop["validation"]["loss"], abs=1e-4)
    assert trainer.get("events") == loop.get("events")
