"""Every back end against one process, and against a float64 replay of its own gathered masters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from helpers import angles, events

from autodrop.weights import sample as sampling

from .jobs import ADAM, POLICIES, RATE, SAMPLE_SIZE, STEPS, WARMUP, Job, logits_of, run
from .launcher import launch

BACK_ENDS = ["ddp", "fsdp2", "hsdp", "fsdp1", "fsdp1-flat", "tp", "fsdp2+tp", "zero1", "zero2", "zero3"]
DRIVERS = ["loop", "trainer"]
SAVE_AT = {"paper": 11, "auto": 14}  # inside an averaging window


def vector(weights):
    return np.concatenate([values.flatten() for values in weights.values()])


@cache
def one_process(policy, lora):
    return launch(1, run, Job("single", policy=policy, lora=lora), "unused")[0]


def sampled(weights):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "SAMPLE_SIZE", SAMPLE_SIZE)
        positions = sampling.sample_positions({name: values.size for name, values in weights.items()})
    return np.concatenate([values.flatten()[positions[name].numpy()] for name, values in weights.items()])


def check_really_sharded(job, ranks):
    size = vector(ranks[0]["after"][0]).size
    assert {rank["world"] for rank in ranks} == {job.world}
    for rank in ranks:
        assert rank["share"] == size if job.backend == "ddp" else rank["share"] < 0.9 * size


def check_ranks_agree(ranks):
    for rank in ranks[1:]:
        assert (rank["paper"], rank["auto"], rank["rates"]) == (ranks[0]["paper"], ranks[0]["auto"], ranks[0]["rates"])
        assert np.array_equal(vector(rank["after"][STEPS]), vector(ranks[0]["after"][STEPS]))


def check_against_own_masters(job, seen):
    """The angles and the average, from the masters that the back end itself gathered."""
    before, after, history = seen["before"], seen["after"], seen[job.policy]
    drop = events(history)[0]
    assert drop < STEPS
    if job.policy == "paper":
        rules = {name: POLICIES["paper"][name] for name in ("threshold", "delay", "factor")}
        expected = reference.Algorithm1(vector(after[WARMUP]), RATE, max_threshold=rules["threshold"], **rules)
        for step in range(WARMUP + 2, STEPS + 1, 2):
            np.testing.assert_allclose(vector(after[step]), expected.end_of_interval(vector(before[step])), atol=1e-6)
        assert angles(history) == pytest.approx(expected.angles, abs=0.01)
        observed = reference.span_angles([sampled(after[step]) for step in range(WARMUP, STEPS + 1)])
        assert angles(seen["auto"]) == pytest.approx(observed, abs=0.01)
    else:
        expected = reference.span_angles([sampled(before[step]) for step in range(WARMUP, drop + 1)])
        assert angles(history)[: len(expected)] == pytest.approx(expected, abs=0.01)
        mean = reference.weighted_mean([vector(before[step]) for step in range(drop - 3, drop + 1)])
        np.testing.assert_allclose(vector(after[drop]), mean, atol=1e-6)
        observed = reference.span_angles([vector(after[step]) for step in range(WARMUP, STEPS + 1, 2)], span=1)
        assert angles(seen["paper"]) == pytest.approx(observed, abs=0.01)

    # The very next forward sees the average, and the next step starts from it.
    averaged, stale = (logits_of(job, weights[drop]) for weights in (after, before))
    ratio = np.linalg.norm(seen["logits"][drop] - averaged) / np.linalg.norm(stale - averaged)
    assert ratio < (1e-3 if job.precision == "no" else 0.4)
    # Adam's moves scale with the rate. One that also undid the average would be twice as long or more.
    last, first = (
        np.linalg.norm(vector(before[s]) - vector(after[s - 1])) / seen["rates"][s] for s in (drop, drop + 1)
    )
    assert first < 1.4 * last
    assert seen["rates"][drop + 1] < seen["rates"][drop]
    assert seen.get("logged_rates", seen["rates"]) == seen["rates"]


def check_collectives(job, seen):
    for step, calls in seen["collectives"].items():
        measured = [record for policy in POLICIES for record in seen[policy] if record["step"] == step]
        if step in (10, 20, STEPS, *events(seen[job.policy])):  # it looks for a blow-up, or agrees on what to average
            calls = [call for call in calls if "gather" not in call[0]]
        # ZeRO has to send the average on to its low-precision copies.
        if not (job.backend.startswith("zero") and step in events(seen[job.policy])):
            assert calls == [("allreduce_", 11)] * len(measured), f"step {step}"


def check_against_one_process(job, seen):
    alone = one_process(job.policy, job.lora)
    for policy in POLICIES:
        assert angles(seen[policy]) == pytest.approx(angles(alone[policy]), abs=0.01)
    assert events(seen[job.policy]) == events(alone[job.policy])
    assert seen["rates"] == pytest.approx(alone["rates"])
    np.testing.assert_allclose(vector(seen["after"][STEPS]), vector(alone["after"][STEPS]), atol=1e-4)


def check(job, folder, *, resumes=True):
    ranks = launch(job.world, run, job, folder, SAVE_AT[job.policy] if resumes else None)
    check_really_sharded(job, ranks)
    check_ranks_agree(ranks)
    for rank in ranks:
        check_against_own_masters(job, rank)
        check_collectives(job, rank)
    if job.precision == "no" and "scheduler" not in job.extra:
        check_against_one_process(job, ranks[0])
    if resumes:
        opened = [record["step"] for record in ranks[0][job.policy] if record["event"]]
        assert opened[0] <= SAVE_AT[job.policy] < opened[1]
        resumed = launch(job.world, run, job, folder, None, SAVE_AT[job.policy])[0]
        assert (resumed["paper"], resumed["auto"]) == (ranks[0]["paper"], ranks[0]["auto"])
        assert np.array_equal(vector(resumed["after"][STEPS]), vector(ranks[0]["after"][STEPS]))
        assert resumed["warnings"] == ranks[0]["warnings"]
    return ranks[0]


@pytest.mark.parametrize("precision", ["no", "bf16"], ids=["fp32", "bf16"])
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("backend", BACK_ENDS)
def test_back_end(tmp_path, backend, driver, precision):
    # Each policy acts once in each precision and once under each driver.
    policy = "paper" if (driver == "loop") == (precision == "no") else "auto"
    # Trainer cannot resume a model that was sharded as it loaded.
    resumes = not (driver == "trainer" and backend in ("hsdp", "tp", "fsdp2+tp"))
    check(Job(backend, driver, precision, policy), tmp_path, resumes=resumes)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("backend", ["fsdp2", "zero3"])
def test_lora(tmp_path, backend, driver):
    seen = check(Job(backend, driver, lora=True), tmp_path)
    assert all("lora_" in name for name in seen["after"][0])


@pytest.mark.parametrize("backend", ["ddp", "fsdp1", "fsdp2", "zero2", "zero3"])
def test_fp16_with_overflows(tmp_path, backend):
    check(Job(backend, precision="fp16"), tmp_path, resumes=False)


def test_smoothed(tmp_path):
    job = Job("zero3", precision="bf16", options={"policy": "smoothed", "interval": 3, "delay": None})
    seen = launch(job.world, run, job, tmp_path)[0]
    expected, _ = reference.smoothed([vector(seen["before"][step]) for step in range(WARMUP + 1, STEPS + 1)], 3)
    assert angles(seen["smoothed"]) == pytest.approx(expected, abs=0.01)


OFFLOAD = {"device": "cpu", "pin_memory": False}
VARIANTS = {
    "zero3 on three ranks": Job("zero3", ranks=3),
    "zero2 offload": Job("zero2", "trainer", "bf16", extra={"zero_optimization": {"offload_optimizer": OFFLOAD}}),
    "zero3 offload": Job(
        "zero3",
        precision="bf16",
        extra={"zero_optimization": {"offload_optimizer": OFFLOAD, "offload_param": OFFLOAD}},
        options={"offload": True},
    ),
    "zero3 small sub-groups": Job("zero3", extra={"zero_optimization": {"sub_group_size": 100}}),
    "zero1 fp32 accumulation": Job("zero1", precision="bf16", extra={"data_types": {"grad_accum_dtype": "fp32"}}),
    "fsdp2 offload": Job("fsdp2", extra={"cpu_offload": True}),
    "fsdp2 without resharding": Job("fsdp2", precision="bf16", extra={"reshard_after_forward": False}),
    "fsdp1 shard_grad_op": Job("fsdp1", precision="bf16", extra={"reshard_after_forward": "SHARD_GRAD_OP"}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variant(tmp_path, name):
    check(VARIANTS[name], tmp_path, resumes=False)


@pytest.mark.parametrize("keep_schedule", [False, True])
@pytest.mark.parametrize("driver", DRIVERS)
def test_deepspeeds_own_optimizer_and_scheduler(tmp_path, driver, keep_schedule):
    schedule = {"warmup_min_lr": 0, "warmup_max_lr": RATE, "warmup_num_steps": WARMUP, "total_num_steps": STEPS}
    extra = {
        "optimizer": {"type": "AdamW", "params": {"lr": RATE, "torch_adam": True, **ADAM, "betas": [*ADAM["betas"]]}},
        "scheduler": {"type": "WarmupDecayLR", "params": schedule},
    }
    job = Job("zero2", driver, "bf16", extra=extra, options={"keep_schedule": keep_schedule, "min_lr": 0})
    seen = check(job, tmp_path)
    own = launch(2, run, replace(job, options={"observe": True}), tmp_path)[0]["rates"]
    if not keep_schedule:
        own = {step: rate if step <= WARMUP else RATE for step, rate in own.items()}
    drops = events(seen["paper"])
    assert seen["rates"] == pytest.approx({s: rate * 0.5 ** sum(d < s for d in drops) for s, rate in own.items()})
    assert ("keep_schedule" in "".join(seen["warnings"])) != keep_schedule
