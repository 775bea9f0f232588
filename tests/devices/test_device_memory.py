"""A run that starts can finish, and a resume needs no more of the device than the first run did."""

import gc
import logging
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from unittest.mock import patch

import pytest
import torch
from device_machines import is_simulated
from device_training import POLICIES, STEPS, Descent, assert_same_outcome, on_the_cpu
from helpers import events

LARGE = ((1800, 2048), (2048,))
VECTOR_BYTES = 4 * 1801 * 2048
#: Enough to work through the weights a part at a time, and too little for another copy of them.
ROOM_BYTES = VECTOR_BYTES * 6 // 7
ACTIVATION_BYTES = 4 * VECTOR_BYTES
MEDIUM = ((600, 1000),)  # one tensor, or a buffer for packing several would hide a second copy of the state
WARMUP_STEPS = 2
each_policy = pytest.mark.parametrize("policy", POLICIES)


def take_bytes(device, count):
    return torch.empty(count, dtype=torch.uint8, device=device)


def held_bytes(moment="current"):
    """Or at the "peak". Unlike `memory_allocated`, it leaves out the allocator's rounding, of up to 1 MiB a tensor."""
    return torch.cuda.memory_stats()[f"requested_bytes.all.{moment}"]


def slack():
    """A real allocator takes 20 MiB at a time, and kernels load late. This is half of what AutoDrop leaves free."""
    return 0 if is_simulated() else torch.accelerator.get_memory_info()[1] // 100


@contextmanager
def crowded(device, room=ROOM_BYTES):
    """The device says that little is free."""
    gc.collect()
    torch.accelerator.empty_cache()
    free, _ = torch.accelerator.get_memory_info()
    ballast = take_bytes(device, free - room - slack())
    try:
        yield
    finally:
        del ballast  # which a traceback would keep
        torch.accelerator.empty_cache()  # or a tensor that is cut from its block would keep all of that


@contextmanager
def limited(device, room=ROOM_BYTES):
    """The device says that much is free, but this process may not have it."""
    gc.collect()
    torch.accelerator.empty_cache()
    _, total = torch.accelerator.get_memory_info()
    set_fraction = getattr(torch, device).set_per_process_memory_fraction
    set_fraction((torch.accelerator.memory_reserved() + room + slack()) / total)
    try:
        yield
    finally:
        set_fraction(1.0)


@contextmanager
def limited_on_an_older_torch(device):
    """torch 2.6 has no functions for memory in `torch.accelerator`."""
    with limited(device), patch.dict(vars(torch.accelerator)):
        for name in torch.accelerator.memory.__all__:
            delattr(torch.accelerator, name)
        yield


@contextmanager
def lines_on_host_memory():
    logger, handler, lines = logging.getLogger("autodrop"), BufferingHandler(10**6), []
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield lines
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    lines += [record.getMessage() for record in handler.buffer if "host memory" in record.getMessage()]


def run_that_fills_up(device, policy, after_step, shortage, **options):
    with lines_on_host_memory() as lines:
        descent = Descent(device, policy, LARGE, **options).start().run_to(after_step)
        with shortage(device):
            descent.run_to(STEPS)
    return descent.finish(), lines


def assert_finishes_on_the_host(result, policy, **options):
    actual, lines = result
    assert_same_outcome(actual, on_the_cpu(policy, shapes=LARGE, **options))
    assert 1 <= len(lines) <= 3, "the move is to be told, and not at every step"


@pytest.mark.parametrize(("policy", "interval"), [("auto", 1), ("paper", 3)])
def test_the_average_before_a_drop_does_not_fit(any_gpu, policy, interval):
    history = on_the_cpu(policy, shapes=LARGE, interval=interval).history
    after_step = min(record["step"] for record in history if record["event"]) - 1
    result = any_gpu.run(run_that_fills_up, policy, after_step, limited, interval=interval)
    assert_finishes_on_the_host(result, policy, interval=interval)


def test_the_later_vectors_of_smoothed_do_not_fit(cuda_gpu):
    assert_finishes_on_the_host(cuda_gpu.run(run_that_fills_up, "smoothed", 1, limited_on_an_older_torch), "smoothed")


@pytest.mark.parametrize("policy", ["auto", "paper"])
def test_the_snapshots_after_a_warm_up_do_not_fit(cuda_gpu, policy):
    result = cuda_gpu.run(run_that_fills_up, policy, 1, limited, warmup_steps=WARMUP_STEPS)
    assert_finishes_on_the_host(result, policy, warmup_steps=WARMUP_STEPS)


def run_with_activations(device, policy, shortage, empties_cache):
    with lines_on_host_memory() as lines:
        descent = Descent(device, policy, LARGE).start()
        with shortage(device, ACTIVATION_BYTES + ROOM_BYTES):
            for step in range(1, STEPS + 1):
                take_bytes(device, ACTIVATION_BYTES)
                if empties_cache:  # the device then calls their room free
                    torch.accelerator.empty_cache()
                descent.run_to(step)
    return descent.finish(), lines


@pytest.mark.parametrize(
    ("policy", "shortage", "empties_cache"),
    [("auto", crowded, False), ("paper", crowded, True), ("smoothed", crowded, True), ("paper", limited, False)],
)
def test_what_is_free_between_steps_is_left_to_the_next_forward(cuda_gpu, policy, shortage, empties_cache):
    assert_finishes_on_the_host(cuda_gpu.run(run_with_activations, policy, shortage, empties_cache), policy)


def resume_on_a_full_device(device, policy, step, folder):
    Descent(device, policy, LARGE).start().run_to(step).save(folder)
    with lines_on_host_memory() as lines:
        descent = Descent(device, policy, LARGE).start()
        descent.load_weights(folder)
        with crowded(device):
            descent.controller.load_state(folder)
            descent.run_to(STEPS)
    return descent.finish(), lines


def test_a_saved_average_does_not_fit(cuda_gpu, tmp_path):
    step = events(on_the_cpu("paper", shapes=LARGE).history)[0] - 1
    assert_finishes_on_the_host(cuda_gpu.run(resume_on_a_full_device, "paper", step, tmp_path), "paper")


def peak_bytes(device, policy, folder, save_at=None, through_files=True, **options):
    """Of a run that saves after `save_at` steps, or else of its resume."""
    gc.collect()
    before = held_bytes()
    torch.cuda.reset_peak_memory_stats()
    descent = Descent(device, policy, MEDIUM, **options).start()
    if save_at is not None:
        descent.run_to(save_at).save(folder)
        torch.save(descent.controller.state_dict(), folder / "state.pt")
    else:
        descent.load_weights(folder)
        if through_files:
            descent.controller.load_state(folder)
        else:
            descent.controller.load_state_dict(torch.load(folder / "state.pt"))
    result = descent.finish()
    return held_bytes("peak") - before, result


@pytest.mark.parametrize(("policy", "warmup_steps"), [("auto", 0), ("paper", 0), ("paper", 2), ("smoothed", 2)])
def test_a_resume_needs_no_more_than_the_first_run(cuda_gpu, policy, warmup_steps, tmp_path):
    options = {"folder": tmp_path, "warmup_steps": warmup_steps}
    drop = events(on_the_cpu(policy, shapes=MEDIUM, warmup_steps=warmup_steps).history)[0]
    first_peak, first = cuda_gpu.run(peak_bytes, policy, save_at=drop - 1, **options)  # when the state is largest
    for through_files in (True, False):
        peak, resumed = cuda_gpu.run(peak_bytes, policy, through_files=through_files, **options)
        assert_same_outcome(resumed, first)
        assert peak <= first_peak + 13  # the search for constraints begins anew, with its norms


def bytes_kept_after_each_step(device, policy, **options):
    descent = Descent(device, policy, MEDIUM, **options)
    gc.collect()
    before, kept = held_bytes(), []
    descent.start()
    for step in range(STEPS + 1):
        descent.run_to(step)
        kept.append(held_bytes() - before)
    descent.controller.close()
    return kept, held_bytes() - before


@each_policy
def test_offload_leaves_nothing_on_the_device(cuda_gpu, policy):
    kept, _ = cuda_gpu.run(bytes_kept_after_each_step, policy, offload=True)
    assert max(kept) <= 13  # three norms and a flag for its one tensor


@each_policy
def test_close_frees_the_copies_of_the_weights(cuda_gpu, policy):
    kept, after_close = cuda_gpu.run(bytes_kept_after_each_step, policy)
    assert max(kept) >= 3 * 4 * 600_000
    assert after_close <= (8 * 2**18 if policy == "auto" else 0)  # at most the positions of its sample
