from dataclasses import asdict, replace

import pytest
import torch

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.regret.corpora import Characters
from benchmarks.regret.methods import METHODS
from benchmarks.regret.peers import linear_decay
from benchmarks.regret.runs import Run, execute, start_training
from benchmarks.regret.scratch import LinearProbe
from benchmarks.regret.tasks import TASKS, Task, TrainerTask
from benchmarks.regret.trainer.data import Examples
from benchmarks.regret.trainer.models import SmallLlama
from benchmarks.regret.trainer.same_batches import trainer_with_the_loops_batches
from benchmarks.regret.training import Training

MUON = TASKS["gpt-muon"]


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
    "method", ["linear-warmup", "range-test", "wsd", "cosine", "prodigy", "schedule-free", "autodrop", "fixed-timing"]
)
def test_a_method_trains_alike_in_trainer_and_in_a_plain_loop(set_tasks, method):
    set_tasks(trainer=COUNTING, loop=Task(**asdict(COUNTING)))
    trainer, loop = (
        execute(Run(task, method, 3e-3, 1, METHODS[method].candidates[0]), None) for task in ("trainer", "loop")
    )
    assert trainer["method_code"] != loop["method_code"]
    assert trainer["validation"]["loss"] == pytest.approx(loop["validation"]["loss"], abs=1e-4)


class WithDropout(LinearProbe):
    def forward(self, features):
        return super().forward(torch.nn.functional.dropout(features, 0.3, self.training))


def test_trainer_with_the_loops_batches_ends_with_the_loops_weights():
    """So AutoDrop's runs under Trainer can be compared with the peers' in a plain loop, seed for seed."""
    task = replace(TOY, model=WithDropout, steps=100)
    in_a_loop = Training(task, 0.01, 1, None)
    linear_decay(in_a_loop, warmup_share=0.1)
    in_trainer = Training(task, 0.01, 1, None)
    with trainer_with_the_loops_batches(in_trainer, warmup_steps=10) as trainer:
        trainer.train()
    assert trainer.state.epoch > 3
    torch.testing.assert_close(in_trainer.model.weight, in_a_loop.model.weight)


def test_the_rehearsal_is_recorded(set_tasks):
    set_tasks(loop=replace(TOY, steps=100), trainer=replace(TOY, steps=100, is_fine_tune=True))
    for task in ("loop", "trainer"):
        result = execute(Run(task, "autodrop", 3.0, 0, METHODS["autodrop"].candidates[0]), None)
        assert result["found_lr"] < 0.1
        assert [rate for rate, _ in result["trials"][:3]] == [0, 3, 0.3333]
        assert 16 < result["extra_steps"] <= 8 * len(result["trials"])


def test_muon_has_the_matrices_and_adamw_the_rest_at_a_lower_rate(set_tasks):
    class Letters(Characters):
        def __init__(self, folder):
            self.vocabulary = 11
            self.splits = dict.fromkeys(("train", "validation", "test"), torch.arange(500) % 11)

    set_tasks(muon=replace(MUON, data=Letters, steps=100, batch_size=2))
    muon, adamw = start_training(run := Run("muon", "autodrop", 3.0, 0), None).usual_optimizer().param_groups
    assert (len(muon["params"]), adamw["lr"]) == (8, pytest.approx(0.9)) and "ns_steps" in muon
    result = execute(replace(run, options=METHODS["autodrop"].candidates[0]), None)
    assert result["found_lr"] < 1 and result["test"]["error"] == 0
