"""The rehearsal on a device: its course, its memory, and the device's random numbers."""

import pytest
import torch
from device_training import Descent
from test_device_memory import LARGE, VECTOR_BYTES, crowded, held_bytes


def rehearsed(run, device, batch_size=1, look=lambda batch: None):
    def train_step(batch):
        look(batch)
        loss = sum(weights.detach().norm() for weights in run.model)
        for weights in run.model:
            weights.grad.copy_(weights.detach())
        run.optimizer.step()
        return loss

    run.controller.rehearse(train_step, (torch.zeros(batch_size, device=device) for _ in range(20)))
    return run.controller.state_dict()["choice"]


def choice_and_weights(device):
    run = Descent(device, "auto", total_steps=100, find_lr=True).start()
    before = [weights.detach().cpu().clone() for weights in run.model]
    choice = rehearsed(run, device)
    return choice, all(torch.equal(old, weights.detach().cpu()) for old, weights in zip(before, run.model, strict=True))


def test_it_takes_the_same_course_as_on_the_cpu(any_gpu):
    (actual, is_restored), (expected, _) = any_gpu.run(choice_and_weights), choice_and_weights("cpu")
    assert is_restored and actual["rate"] == expected["rate"] > 0.1
    ours, theirs = ([t["loss"] or 0 for t in choice["trials"]] for choice in (actual, expected))
    assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-4)


def memory_in_trials(device):
    run, extra, devices = Descent(device, "auto", LARGE, total_steps=100).start(), [], set()

    def look(batch):
        extra.append((held_bytes() - before) / VECTOR_BYTES)
        devices.add(batch.device.type)

    with crowded(device):
        before = held_bytes()
        choice = rehearsed(run, device, VECTOR_BYTES // 40, look)
    return choice, max(extra), devices


def test_neither_the_snapshot_nor_the_batches_wait_on_the_device(cuda_gpu):
    choice, extra, devices = cuda_gpu.run(memory_in_trials)
    assert choice["trials"] and devices == {"cuda"}
    assert extra == pytest.approx(0.1, abs=0.01)  # the step's own batch


def generator_in_and_after_trials(device):
    module, inside = getattr(torch, device), []

    def draw(_):
        inside.append(module.get_rng_state().tolist())
        module.manual_seed(len(inside))

    module.manual_seed(1000)
    before = module.get_rng_state().tolist()
    rehearsed(Descent(device, "auto", total_steps=100).start(), device, look=draw)
    return before, inside[::8], module.get_rng_state().tolist()


def test_each_trial_starts_from_the_runs_random_state_and_leaves_it(any_gpu):
    before, at_each_start, after = any_gpu.run(generator_in_and_after_trials)
    assert len(at_each_start) > 2 and all(state == before for state in (*at_each_start, after))
