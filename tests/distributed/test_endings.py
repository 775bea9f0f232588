"""The running average and `finish()` on every back end, against its own gathered masters and one process."""

import math
from functools import cache

import numpy as np
import pytest
import reference

from autodrop import AutoDropController
from autodrop.weights import native, zero

from . import ending_jobs
from .ending_jobs import BEST_AT, END, SAVE_AT
from .jobs import MESHES, Job, build_model, logits_of, prepare_loop, set_up, tokens
from .launcher import launch
from .test_back_ends import BACK_ENDS, VARIANTS, check_really_sharded, vector

LOOPS = {
    **{name: Job(name) for name in BACK_ENDS},
    "fsdp1 bf16 lora": Job("fsdp1", precision="bf16", lora=True),
    "zero2 bf16 lora": Job("zero2", precision="bf16", lora=True),
    **{name: VARIANTS[name] for name in ("zero3 offload", "fsdp2 without resharding")},
}
TRAINERS = {
    **{name: Job(name, "trainer", "bf16") for name in BACK_ENDS},
    **{f"{name} lora": Job(name, "trainer", lora=True) for name in ("fsdp2", "zero3")},
}


@cache
def one_process(lora, folder):
    return launch(1, ending_jobs.run_loop, Job("single", lora=lora), folder / f"one-process-{lora}")[0]


def is_same(one, other):
    return np.array_equal(vector(one[0]), vector(other[0])) and np.array_equal(one[1], other[1])


def check_average(job, seen, step, weights, logits):
    expected = reference.running_average([vector(seen["after"][s]) for s in range(1, step + 1)])
    np.testing.assert_allclose(vector(weights), expected, atol=1e-6)
    averaged, trained = logits_of(job, weights), logits_of(job, seen["after"][step])
    ratio = np.linalg.norm(logits - averaged) / np.linalg.norm(trained - averaged)
    assert ratio < (1e-2 if job.precision == "no" else 0.7)


@pytest.mark.parametrize("name", LOOPS)
def test_loop(tmp_path, tmp_path_factory, name):
    job = LOOPS[name]
    ranks = launch(job.world, ending_jobs.run_loop, job, tmp_path)
    check_really_sharded(job, ranks)
    for seen in ranks:
        assert (max(seen["after"]), seen["rates"], seen["warnings"]) == (END, ranks[0]["rates"], [])
        check_average(job, seen, BEST_AT, *seen["in block"])
        assert is_same(seen["before block"], seen["after block"])
    if job.precision == "no":
        alone = one_process(job.lora, tmp_path_factory.getbasetemp())
        assert seen["rates"] == pytest.approx(alone["rates"])
        np.testing.assert_allclose(vector(seen["final"]), vector(alone["final"]), atol=1e-4)
    resumed = launch(job.world, ending_jobs.run_loop, job, tmp_path, True)[0]
    assert sorted(resumed["after"]) == list(range(SAVE_AT, END + 1))
    assert np.array_equal(vector(resumed["after"][END]), vector(seen["after"][END]))
    assert np.array_equal(vector(resumed["final"]), vector(seen["final"]))


@pytest.mark.parametrize("name", TRAINERS)
def test_trainer(tmp_path, name):
    job = TRAINERS[name]
    ranks = launch(job.world, ending_jobs.run_trainer, job, tmp_path)
    check_really_sharded(job, ranks)
    for seen in ranks:
        assert (sorted(seen["evaluated"]), max(seen["after"]), seen["warnings"]) == ([BEST_AT, END], END, [])
        check_average(job, seen, BEST_AT, *seen["evaluated"][BEST_AT])
        assert is_same(seen["left"], seen["evaluated"][END if job.backend in MESHES else BEST_AT])
    assert (tmp_path / ("model.safetensors" if job.backend in MESHES else f"checkpoint-{END}")).exists()
    if name in ("fsdp2", "zero3", "zero3 lora"):
        resumed = launch(job.world, ending_jobs.run_trainer, job, tmp_path, True)[-1]
        assert is_same(resumed["left"], seen["evaluated"][END])


@pytest.mark.parametrize("store_calls", [math.inf, 0, 6], ids=["a store", "no store", "one that fails"])
@pytest.mark.parametrize(("how", "end"), [("call", 27), ("command", 28), ("clock", 26)])
def test_all_ranks_follow_a_request_that_one_gets(tmp_path, how, end, store_calls):
    first, second = launch(2, ending_jobs.ask_one_rank, tmp_path, how, store_calls)
    assert first == second
    assert len(first[0]) == end
    assert first[0][-1] < 0.3 * first[0][0]


def order_of_a_write(job):
    """Each wait for the device, as whether the model still had its own weights by then."""
    set_up(job)
    accelerator, model, optimizer = prepare_loop(job, build_model(job, None))
    controller = AutoDropController(model, optimizer, accelerator=accelerator, **ending_jobs.OPTIONS)
    for step in range(12):
        accelerator.backward(model(input_ids=tokens(step))["loss"])
        optimizer.step(), controller.step(), optimizer.zero_grad()
    master = controller._attachment.run.followed.layout.everything.blocks[0].shards[-1].read
    own, waits = master().clone(), []
    native.wait_for_the_device = zero.wait_for_the_device = lambda: waits.append(master().equal(own))
    with controller.averaged():
        return list(waits)


@pytest.mark.parametrize(("backend", "waits"), [("zero3", [True, False]), ("fsdp2", [True]), ("ddp", [])])
def test_a_write_waits_for_copies_that_other_streams_make_of_the_hosts_shards(backend, waits):
    assert launch(2, order_of_a_write, Job(backend)) == [waits] * 2
