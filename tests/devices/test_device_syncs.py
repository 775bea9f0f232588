"""The host waits for the device once at a measurement, and never between two."""

import warnings
from contextlib import contextmanager

import pytest
import torch
from device_training import POLICIES, SAMPLED, STEPS, Descent
from helpers import events


@contextmanager
def counting_syncs(counts):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")
    counts.append(sum("called a synchronizing" in str(warning.message) for warning in caught))


def count_syncs(descent):
    counts = []
    for step in range(1, STEPS + 1):
        with counting_syncs(counts):  # around the optimizer too, whose hooks are AutoDrop's
            descent.run_to(step)
    return dict(enumerate(counts, start=1)), descent.controller.history


def syncs_of_each_step(device, policy, **options):
    return count_syncs(Descent(device, policy, SAMPLED, **options).start())


@pytest.mark.parametrize("policy", POLICIES)
def test_only_a_measurement_syncs_and_only_once_but_for_a_drop(cuda_gpu, policy):
    interval = 2 if policy == "smoothed" else 3
    syncs, history = cuda_gpu.run(syncs_of_each_step, policy, interval=interval, recover=False)
    assert events(history)
    others = {step: count for step, count in syncs.items() if step not in events(history)}
    assert others == {step: int(step % interval == 0) for step in others} and max(syncs.values()) <= 2


def test_the_copies_to_go_back_to_are_taken_at_measurements_too(cuda_gpu):
    syncs, _ = cuda_gpu.run(syncs_of_each_step, "auto", interval=3)
    assert [step for step, count in syncs.items() if count] == list(range(3, STEPS + 1, 3))


def syncs_with_a_tensor_rate(device):
    descent = Descent(device, "auto", interval=3, warmup_steps=3)
    rate = torch.tensor(0.1, device=device)
    descent.optimizer = torch.optim.Adam(descent.model.parameters(), rate, capturable=True)
    return count_syncs(descent.start())


@pytest.mark.filterwarnings("ignore:This instance was constructed with capturable=True")
def test_a_rate_on_the_device_is_set_without_a_sync(cuda_gpu):
    syncs, history = cuda_gpu.run(syncs_with_a_tensor_rate)
    assert events(history)
    assert [step for step, count in syncs.items() if count and step > 1] == list(range(6, STEPS + 1, 3))


@pytest.mark.parametrize("policy", ["auto", "paper"])  # "smoothed" copies the weights at each step
def test_offload_syncs_only_at_a_measurement(cuda_gpu, policy):
    syncs, history = cuda_gpu.run(syncs_of_each_step, policy, interval=3, offload=True)
    assert events(history)
    assert [step for step, count in syncs.items() if count] == list(range(3, STEPS + 1, 3))
