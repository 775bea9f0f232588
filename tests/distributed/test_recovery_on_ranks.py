"""A NaN on one rank, on every kind of back end."""

import time
from datetime import timedelta

import numpy as np
import pytest
import torch.distributed as dist
from helpers import Loop, Regressor
from torch.nn.parallel import DistributedDataParallel

from autodrop.weights import memory

from .jobs import STEPS, Job, run
from .launcher import launch
from .test_back_ends import check_ranks_agree, vector


@pytest.mark.parametrize(
    ("backend", "driver", "precision"),
    [
        ("ddp", "trainer", "no"),
        ("fsdp1", "loop", "bf16"),
        ("fsdp2", "trainer", "bf16"),
        ("fsdp2+tp", "loop", "no"),
        ("zero2", "loop", "no"),
        ("zero3", "trainer", "no"),
    ],
)
def test_all_ranks_go_back_and_go_on(tmp_path, backend, driver, precision):
    job = Job(backend, driver, precision, "auto", poisoned_step=5)
    ranks = launch(job.world, run, job, tmp_path)
    check_ranks_agree(ranks)
    seen = ranks[0]
    assert [record["event"] for record in seen["auto"]].count("recovery") == 1
    assert not np.isfinite(vector(ranks[-1]["before"][5])).all()
    assert any(np.array_equal(vector(seen["after"][step]), vector(seen["after"][0])) for step in range(6, STEPS))
    assert 0 < np.abs(vector(seen["after"][STEPS]) - vector(seen["after"][0])).max() < 1


@pytest.mark.parametrize("backend", ["ddp", "fsdp2"])
def test_without_recover_all_ranks_stop(tmp_path, backend):
    job = Job(backend, "trainer", policy="auto", options={"recover": False}, poisoned_step=5)
    errors = launch(2, run, job, tmp_path, may_fail=True)
    assert all("weights became NaN or infinite by step" in error for error in errors)


def train_under_join():
    dist.init_process_group("gloo")
    loop = Loop(DistributedDataParallel(Regressor()), total_steps=100)
    with pytest.raises(RuntimeError, match="cannot run under `join`"), loop.model.join():
        loop.run(50 + 10 * dist.get_rank())
    return loop.step


def test_uneven_data_under_join_is_refused_at_the_first_step():
    assert launch(2, train_under_join) == [0, 0]


def save_beside_a_dead_writer(folder):
    dist.init_process_group("gloo")
    group = dist.new_group(timeout=timedelta(seconds=3))
    loop = Loop(DistributedDataParallel(Regressor(), process_group=group)).run(2)
    (folder / "autodrop").mkdir(exist_ok=True)
    (folder / f"autodrop/{loop.controller._attachment.run.ranks.run_id}.claim").write_text("1\nanother machine\n")
    start = time.monotonic()
    with pytest.raises(RuntimeError, match="timeout of 3 seconds"):
        loop.controller.save_state(folder)
    return time.monotonic() - start


def test_the_wait_for_a_rank_that_was_killed_in_a_save_ends_with_the_groups_timeout(tmp_path):
    assert min(launch(2, save_beside_a_dead_writer, tmp_path)) >= 3


def ranks_on_this_machine():
    dist.init_process_group("gloo")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("LOCAL_WORLD_SIZE")
        Loop(DistributedDataParallel(Regressor()))
        counted = memory._local_ranks()
        patch.setenv("SLURM_STEP_TASKS_PER_NODE", "8(x2)")
        return counted, memory._local_ranks()


def test_the_ranks_of_a_machine_are_counted_where_no_launcher_says():
    assert launch(2, ranks_on_this_machine) == [(2, 8)] * 2
