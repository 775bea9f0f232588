"""The search on a device: its course, its memory, and the device's random numbers."""

import pytest
import torch
from device_training import Descent, assert_same_outcome, outcome
from helpers import events
from test_device_memory import LARGE, VECTOR_BYTES, crowded


def searching(device, **options):
    run = Descent(device, "auto", total_steps=100, probe=lambda: sum(w.norm() for w in run.model), **options)
    return run.start()


def whole_search(device):
    run = searching(device).run_to(100)
    return outcome(run.controller, run.model)


def test_it_takes_the_same_course_as_on_the_cpu(any_gpu):
    actual = any_gpu.run(whole_search)
    assert events(actual.history, "settled")
    assert_same_outcome(actual, whole_search("cpu"))


def memory_between_steps(device, is_crowded):
    run = searching(device, shapes=LARGE)
    before, extra = torch.accelerator.memory_allocated(), []
    with crowded(device, *[] if is_crowded else [8 * VECTOR_BYTES]):
        ballast = torch.accelerator.memory_allocated() - before
        while run.steps < 50 and not events(run.controller.history, "settled"):
            run.run_to(run.steps + 1)
            extra.append((torch.accelerator.memory_allocated() - before - ballast) / VECTOR_BYTES)
    assert events(run.controller.history, "settled")
    return extra


@pytest.mark.parametrize("is_crowded", [False, True])
def test_it_keeps_at_most_one_copy_on_the_device_and_frees_it(cuda_gpu, is_crowded):
    extra = cuda_gpu.run(memory_between_steps, is_crowded)
    assert max(extra[:-1]) == pytest.approx(0 if is_crowded else 1, abs=0.01)
    assert extra[-1] < 0.3  # the first snapshot of the sample


def generator_in_and_after_scores(device):
    module, inside, outside = getattr(torch, device), [], []
    run = Descent(device, "auto", total_steps=100, probe=lambda: inside.append(module.get_rng_state().tolist()) or 1)
    run.start()
    for step in range(1, 5):
        module.manual_seed(step)
        before = module.get_rng_state()
        run.run_to(step)
        outside.append(torch.equal(module.get_rng_state(), before))
    return inside, outside


def test_each_score_starts_from_one_random_state_and_leaves_the_generator_alone(any_gpu):
    inside, outside = any_gpu.run(generator_in_and_after_scores)
    assert all(outside)
    assert inside == [inside[0]] * 3
