"""Whole Trainer runs: the rehearsal's invariant, a drop, going back and a resume. A CPU stands in for the GPU in CI."""

import math

import numpy as np
import pytest
from device_trainers import (
    ACCIDENT_STEP,
    FAR_TOO_HIGH,
    PAPER,
    PAPER_RATE,
    SETUPS,
    VOCABULARY,
    tell_story,
    tell_story_on_a_rank,
)
from helpers import angles, events
from reference import Algorithm1

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of `lr_scheduler.step")


@pytest.fixture(scope="module", params=SETUPS)
def setup(request):
    return request.param


@pytest.fixture(scope="module")
def story(gpu_or_cpu, setup, tmp_path_factory):
    folder = tmp_path_factory.mktemp(setup)
    if setup == "fsdp2":
        return gpu_or_cpu.launch(gpu_or_cpu.most_ranks, tell_story_on_a_rank, setup, folder)[0]
    return gpu_or_cpu.run(tell_story, setup, folder)


def assert_same_ending(actual, expected):
    assert actual.losses == expected.losses
    np.testing.assert_array_equal(actual.weights, expected.weights)


def test_the_runs_have_the_set_up_that_they_are_named_for(gpu_or_cpu, setup, story):
    expected = {gpu_or_cpu.kind, *setup.split("_")}
    if setup == "fsdp2" and gpu_or_cpu.kind == "cuda":
        expected.add("nccl")
    assert expected <= story.rehearsed.traits


def test_a_run_that_has_rehearsed_is_the_run_that_was_given_its_rate(story):
    assert events(story.rehearsed.history, "settled") == [0]
    assert story.rehearsed.found_lr < FAR_TOO_HIGH / 3
    assert_same_ending(story.rehearsed, story.given)


def test_it_goes_back_after_a_nan_and_still_learns_and_drops(story):
    run = story.rehearsed
    (recovery,) = events(run.history, "recovery")
    assert ACCIDENT_STEP - 10 <= recovery <= ACCIDENT_STEP + 10  # a loss scaler's skipped steps do not count
    assert events(run.history)
    assert np.isfinite(run.weights).all() and run.losses[-1] < math.log(VOCABULARY) - 0.1


def test_a_resumed_run_is_the_run_that_never_stopped(story):
    assert_same_ending(story.resumed, story.rehearsed)
    assert story.resumed.history == story.rehearsed.history


def test_angles_and_drops_are_those_of_the_reference(story):
    reference = Algorithm1(story.after_autodrop[0], PAPER_RATE, **PAPER)
    for start, before, after in zip(
        story.after_autodrop, story.before_autodrop[1:], story.after_autodrop[1:], strict=False
    ):
        if not np.array_equal(start, before):  # or a loss scaler has skipped the step
            np.testing.assert_allclose(after, reference.end_of_interval(before), atol=1e-6)
    assert events(story.paper.history) == reference.drops != []
    assert angles(story.paper.history) == pytest.approx(reference.angles, abs=0.01)
