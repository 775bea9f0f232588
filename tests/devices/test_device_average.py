"""The running average on a device: the same values as on the CPU, in the memory of one copy."""

import gc

import numpy as np
import pytest
import torch
from device_training import STEPS, Descent, assert_same_outcome, on_the_cpu, outcome
from test_device_memory import MEDIUM, crowded, held_bytes
from test_device_syncs import counting_syncs

VECTOR_BYTES = 4 * 600 * 1000


def average(descent):
    with descent.controller.averaged():
        return outcome(descent.controller, descent.model).weights


def averages_and_outcome(device, policy, **options):
    descent = Descent(device, policy, keep_average=True, **options).start()
    return [average(descent.run_to(step)) for step in range(1, STEPS + 1)], descent.finish()


@pytest.mark.parametrize("options", [{}, {"offload": True}, {"channels_last": True}])
@pytest.mark.parametrize("policy", ["auto", "paper"])
def test_it_is_that_of_the_cpu(any_gpu, policy, options):
    averages, result = any_gpu.run(averages_and_outcome, policy, **options)
    np.testing.assert_allclose(averages, averages_and_outcome("cpu", policy)[0], atol=1e-4)
    assert_same_outcome(result, on_the_cpu(policy))


def most_held_bytes(device, **options):
    gc.collect()
    descent = Descent(device, "paper", MEDIUM, **options)
    start = held_bytes()
    descent.start()
    held = []
    for step in range(1, STEPS + 1):
        descent.run_to(step)
        held.append(held_bytes() - start)
    return min(held[1:]), max(held)


def test_it_shares_its_place_with_the_average_before_a_drop(cuda_gpu):
    outside_a_window, inside = cuda_gpu.run(most_held_bytes)
    assert inside - outside_a_window >= VECTOR_BYTES
    assert cuda_gpu.run(most_held_bytes, keep_average=True) == pytest.approx(
        (inside, inside), abs=64
    )  # flags and norms
    assert cuda_gpu.run(most_held_bytes, keep_average=True, offload=True)[1] < VECTOR_BYTES / 10


def on_a_full_device(device):
    descent = Descent(device, "auto", ((1800, 2048),), keep_average=True).start()
    with crowded(device):
        return average(descent.run_to(8))


def test_it_goes_to_host_memory_where_the_device_is_full(cuda_gpu):
    expected = average(Descent("cpu", "auto", ((1800, 2048),), keep_average=True).start().run_to(8))
    np.testing.assert_allclose(cuda_gpu.run(on_a_full_device), expected, atol=1e-4)


def syncs_between_measurements(device):
    descent, counts = Descent(device, "paper", keep_average=True, interval=100), []
    descent.model.norm = torch.nn.BatchNorm1d(3, affine=False).to(device)
    descent.start()
    with counting_syncs(counts):
        descent.run_to(10)
    return counts


def test_an_update_does_not_wait_for_the_device(cuda_gpu):
    assert cuda_gpu.run(syncs_between_measurements) == [0]
