"""A NaN on one rank, on every kind of back end."""

import numpy as np
import pytest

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
    job = Job(backend, driver, precision, "auto", options={"recover": True}, poisoned_step=5)
    ranks = launch(job.world, run, job, tmp_path)
    check_ranks_agree(ranks)
    seen = ranks[0]
    assert [record["event"] for record in seen["auto"]].count("recovery") == 1
    assert not np.isfinite(vector(ranks[-1]["before"][5])).all()
    assert any(np.array_equal(vector(seen["after"][step]), vector(seen["after"][0])) for step in range(6, STEPS))
    assert 0 < np.abs(vector(seen["after"][STEPS]) - vector(seen["after"][0])).max() < 1


@pytest.mark.parametrize("backend", ["ddp", "fsdp2"])
def test_without_recover_all_ranks_stop(tmp_path, backend):
    job = Job(backend, "trainer", policy="auto", poisoned_step=5)
    errors = launch(2, run, job, tmp_path, may_fail=True)
    assert all("weights became NaN or infinite by step" in error for error in errors)
