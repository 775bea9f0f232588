"""The invariant on every back end, also where a trial fails on some ranks."""

from dataclasses import replace
from functools import cache
from tempfile import TemporaryDirectory

import pytest
import torch

from .jobs import Job
from .launcher import launch
from .rehearsal_jobs import find_and_train, run
from .test_back_ends import BACK_ENDS

TOO_HIGH = 3.0


@cache
def in_one_process():
    with TemporaryDirectory() as folder:
        return launch(1, run, Job("single", rate=TOO_HIGH), folder, {})[0]["choice"]


def check(job, folder, failure=None):
    job = replace(job, rate=TOO_HIGH * (100 if job.lora else 1))
    ranks = launch(job.world, run, job, folder / "rehearsed", {}, failure and (*failure, job.accumulation))
    choice = ranks[0]["choice"]
    assert choice is not None, ranks[0]["warnings"]
    assert choice["rate"] < job.rate / 2.5
    given = launch(job.world, run, replace(job, rate=choice["rate"]), folder / "given", {"early_drop": False})
    for ours, theirs in zip(ranks, given, strict=True):
        assert ours["world"] == job.world and (ours["share"] == 1 if job.backend == "ddp" else ours["share"] < 0.9)
        assert ours["run"] == theirs["run"]
    return choice


@pytest.mark.parametrize("backend", BACK_ENDS)
def test_an_own_loop_has_the_trials_of_one_process(tmp_path, backend):
    choice = check(Job(backend), tmp_path)
    lowest, expected = (min(one["trials"][1:], key=lambda trial: trial["rate"]) for one in (choice, in_one_process()))
    assert lowest == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("backend", BACK_ENDS)
def test_trainer_in_bf16_with_accumulation(tmp_path, backend):
    check(Job(backend, "trainer", "bf16", accumulation=2), tmp_path)


@pytest.mark.parametrize("backend", ["ddp", "fsdp1", "fsdp2", "zero2", "zero3"])
def test_lora(tmp_path, backend):
    check(Job(backend, "trainer", "bf16", lora=True), tmp_path)


@pytest.mark.parametrize("backend", ["ddp", "fsdp1", "fsdp2", "zero2", "zero3"])
def test_fp16(tmp_path, backend):
    check(Job(backend, precision="fp16"), tmp_path)


@pytest.mark.parametrize("backend", ["zero2", "zero3"])
def test_an_offloaded_optimizer(tmp_path, backend):
    offload = {"zero_optimization": {"offload_optimizer": {"device": "cpu"}}}
    check(Job(backend, precision="bf16", accumulation=2, extra=offload), tmp_path, (ValueError, (0, 1)))


def test_deepspeeds_own_scheduler(tmp_path):
    job = Job(
        "zero2",
        "trainer",
        extra={"scheduler": {"type": "WarmupLR", "params": {"warmup_max_lr": "auto", "warmup_num_steps": "auto"}}},
    )
    check(job, tmp_path)


@pytest.mark.parametrize("driver", ["trainer", "loop"])
@pytest.mark.parametrize("backend", ["ddp", "fsdp1", "fsdp1-flat", "fsdp2", "zero1", "zero2", "zero3"])
def test_a_trial_that_raises_in_mid_accumulation_on_one_rank(tmp_path, backend, driver):
    choice = check(Job(backend, driver, accumulation=2), tmp_path, (ValueError, (1,)))
    assert choice["trials"][1] == {"rate": TOO_HIGH, "loss": None}


@pytest.mark.parametrize("option", ["ddp_static_graph", "ddp_find_unused_parameters"])
def test_ddps_options(tmp_path, option):
    check(Job("ddp", "trainer", extra={option: True}), tmp_path, (ValueError, (1,)))


def test_a_full_device_on_one_rank_stops_all(tmp_path):
    job = Job("ddp", "trainer", rate=TOO_HIGH)
    first, second = launch(2, run, job, tmp_path, {}, (torch.OutOfMemoryError, (1,), 1), may_fail=True)
    assert "rehearsal failed on rank 1: OutOfMemoryError" in first and "OutOfMemoryError: sabotage" in second


@pytest.mark.parametrize("backend", BACK_ENDS)
def test_find_lr_gives_all_ranks_one_answer_and_leaves_their_trainers(tmp_path, backend):
    job = Job(backend, "trainer", "bf16")
    asked, plain = (launch(job.world, find_and_train, job, tmp_path / str(asks), asks) for asks in (True, False))
    found = asked[0][0]
    assert 0.003 < found["rate"] < 0.3 and found["batch_size"] == 12
    assert asked == [(found, weights, share) for _, weights, share in plain]
