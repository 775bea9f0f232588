"""The search on every back end, against a float64 replay of its own gathered masters."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
import torch

from .jobs import PROBED_STEPS, RATE, STEPS, Job, build_model, run, tokens
from .launcher import launch
from .test_back_ends import BACK_ENDS, check_ranks_agree, check_really_sharded, vector

RUNGS = [(2, 3, 4), (5, 6, 7)]  # those after them are scored as blow-ups


def searching(*args, **kwargs):
    return Job(*args, policy="auto", searches=True, **kwargs)


@cache
def one_process():
    return launch(1, run, searching("single"), "unused")[0]


def mean_of(seen, steps):
    return {name: reference.weighted_mean([seen["before"][step][name] for step in steps]) for name in seen["after"][0]}


def probe_loss(job, weights):
    model = build_model(Job("single", lora=job.lora), None)
    for name, values in weights.items():
        model.get_parameter(name).data.copy_(torch.from_numpy(values))
    return model(input_ids=torch.cat([tokens(step) for step in PROBED_STEPS]))["loss"].item()


def check(job, folder, save_at=None):
    ranks = launch(job.world, run, job, folder, save_at)
    check_really_sharded(job, ranks)
    check_ranks_agree(ranks)
    seen = ranks[0]
    scores = [float(re.search(r"was (\S+)", record["reason"])[1]) for record in seen["auto"][:3]]
    expected = [probe_loss(job, weights) for weights in (seen["after"][0], *(mean_of(seen, r) for r in RUNGS[:2]))]
    assert scores == pytest.approx(expected, abs=1e-3 if job.precision == "no" else 0.01)
    assert expected[2] < expected[1] - 0.02
    assert (seen["auto"][4]["step"], seen["auto"][4]["event"]) == (13, "settled")
    np.testing.assert_allclose(vector(seen["after"][4]), vector(mean_of(seen, RUNGS[0])), atol=1e-6)
    np.testing.assert_allclose(vector(seen["after"][10]), vector(mean_of(seen, RUNGS[1])), atol=1e-6)
    assert seen["rates"][2] == RATE / 8
    if job.precision == "no" and not job.lora:  # which also shows that the optimizer's moments were reset
        assert seen["rates"] == pytest.approx(one_process()["rates"])
        np.testing.assert_allclose(vector(seen["after"][STEPS]), vector(one_process()["after"][STEPS]), atol=1e-4)
    return seen


@pytest.mark.parametrize(("driver", "precision"), [("loop", "no"), ("trainer", "bf16")])
@pytest.mark.parametrize("backend", BACK_ENDS)
def test_back_end(tmp_path, backend, driver, precision):
    job = searching(backend, driver, precision)
    # Trainer cannot resume a model that was sharded as it loaded.
    save_at = None if driver == "trainer" and backend in ("hsdp", "tp", "fsdp2+tp") else 9
    seen = check(job, tmp_path, save_at)
    if save_at:
        resumed = launch(job.world, run, job, tmp_path, None, save_at)[0]
        assert resumed["auto"] == seen["auto"]
        assert np.array_equal(vector(resumed["after"][STEPS]), vector(seen["after"][STEPS]))


@pytest.mark.parametrize("backend", ["ddp", "fsdp2", "zero3"])
def test_fp16_with_overflows(tmp_path, backend):
    check(searching(backend, precision="fp16"), tmp_path)


def test_a_search_goes_on_with_another_number_of_ranks(tmp_path):
    job = searching("hsdp")
    seen = check(job, tmp_path, 9)
    resumed = launch(2, run, replace(job, backend="tp"), tmp_path, None, 9)[0]
    np.testing.assert_allclose(vector(resumed["after"][STEPS]), vector(seen["after"][STEPS]), atol=1e-4)
