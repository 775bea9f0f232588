"""A checkpoint never yields a mix of two steps or two runs."""

import copy
import shutil

import pytest
import torch
from accelerate import Accelerator, checkpointing
from helpers import HELD, QUICK_PAPER, Loop, Regressor, everything, flat, logged, make_trainer, stepping, train
from safetensors.torch import load_file, save_file

from autodrop import AutoDrop, AutoDropController

EVERY_TEN = {"eval_strategy": "steps", "eval_steps": 10, "save_strategy": "steps", "save_steps": 10}


def accelerate_job(dtype=torch.float32):
    accelerator, model = Accelerator(cpu=True), Regressor().to(dtype)
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), 0.01))
    controller = AutoDropController(model, optimizer, accelerator=accelerator, total_steps=100)
    return accelerator, controller, lambda steps: train(model, optimizer, steps, stepping(controller))


@pytest.mark.parametrize("files_written", [0, 1, 2])
def test_a_save_over_the_last_that_is_cut_off_leaves_that_whole_or_is_named(
    tmp_path, monkeypatch, files_written, warned
):
    accelerator, _, run = accelerate_job()
    run(range(30))
    accelerator.save_state(tmp_path)
    rates = run(range(30, 90))
    save, written = checkpointing.save, []

    def save_until_killed(*args, **kwargs):
        if len(written) < files_written:
            written.append(save(*args, **kwargs))
        if len(written) == files_written:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpointing, "save", save_until_killed)
    with pytest.raises(KeyboardInterrupt):
        accelerator.save_state(tmp_path)
    accelerator, controller, run = accelerate_job()
    accelerator.load_state(tmp_path)
    if files_written:
        assert "does not match the model's weights" in warned()
        assert (controller.state_dict()["steps"], controller.history) == (30 if files_written == 1 else 90, [])
    else:
        assert (run(range(30, 90)), warned()) == (rates, "")


def test_accelerates_methods_are_its_own_again_afterwards():
    for ending in (lambda controller: controller.close(), lambda _: None):
        accelerator, controller, run = accelerate_job()
        ending(controller)
        del controller, run
        assert not {"save_state", "load_state"} & vars(accelerator).keys()


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.bfloat16), (torch.float64, torch.float32)])
def test_a_model_in_another_precision_is_the_same_model(tmp_path, dtypes, warned):
    accelerator, first, run = accelerate_job(dtypes[0])
    run(30), accelerator.save_state(tmp_path)
    accelerator, second, _ = accelerate_job(dtypes[1])
    accelerator.load_state(tmp_path)
    assert (second.history, warned()) == (first.history, "")


def test_state_that_is_loaded_by_hand_beside_another_model_is_kept_and_named(tmp_path, warned):
    Loop(**QUICK_PAPER).run(20).controller.save_state(tmp_path)
    other = Loop(**QUICK_PAPER)
    other.controller.load_state(tmp_path)
    assert other.run(2).controller.state_dict()["steps"] == 22
    assert warned().count("Check that you have loaded the right model") == 1


def test_a_model_that_the_accelerator_does_not_hold_may_be_loaded_after_its_state(tmp_path, warned):
    first = Loop(accelerator=(accelerator := Accelerator(cpu=True)), **QUICK_PAPER).run(20)
    accelerator.save_state(tmp_path)
    second = Loop(accelerator=(accelerator := Accelerator(cpu=True)), **QUICK_PAPER)
    accelerator.load_state(tmp_path)
    second.model.load_state_dict(first.model.state_dict())
    assert (second.run(1).controller.history, warned()) == (first.controller.history, "")


def test_trainer_passes_over_the_state_that_an_earlier_run_left_in_its_checkpoints(tmp_path, warned):
    make_trainer(tmp_path, [AutoDrop(keep_average=True)], learning_rate=0.2, max_steps=20, **EVERY_TEN).train()
    arguments = {
        **EVERY_TEN,
        "load_best_model_at_end": True,
        "metric_for_best_model": "score",
        "greater_is_better": False,
    }
    arguments["trainer_options"] = {"compute_metrics": lambda _: {"score": 0}}  # so the first stays the best
    plain = make_trainer(tmp_path, [], **arguments)
    plain.train()
    ours = AutoDrop(keep_average=True)
    resumed = make_trainer(tmp_path, [ours], **arguments)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-20"))
    assert resumed.state.best_model_checkpoint.endswith("checkpoint-10")
    assert (everything(resumed.model), ours.history[0]["step"]) == (everything(plain.model), 21)
    assert logged(resumed, "learning_rate")[20:22] == pytest.approx([0.05 / 3, 0.05 / 3 * HELD])
    assert "It is passed over" in warned() and "The best model has its own weights" in warned()


def test_one_edited_weight_is_named_and_the_state_is_kept(tmp_path, warned):
    make_trainer(tmp_path, [AutoDrop], **EVERY_TEN).train()
    weights = load_file(path := tmp_path / "checkpoint-10/model.safetensors")
    save_file({**{name: value.clone() for name, value in weights.items()}, "second.bias": torch.zeros(3)}, path)
    ours = AutoDrop()
    make_trainer(tmp_path, [ours]).train(resume_from_checkpoint=str(path.parent))
    assert "does not match the model's weights (second.bias)" in warned()
    assert ours.history[0]["step"] == 1


@pytest.mark.parametrize("schedule", ["linear", "constant", "cosine"])
def test_without_its_state_a_checkpoint_goes_on_at_the_rate_that_its_drops_had_left(tmp_path, schedule):
    options = {"policy": "paper", "interval": 2, "threshold": 180, "delay": 1, "factor": 0.5}
    first = make_trainer(tmp_path, [AutoDrop(**options)], lr_scheduler_type=schedule, **EVERY_TEN)
    first.train()
    shutil.rmtree(tmp_path / "checkpoint-10/autodrop")
    resumed = make_trainer(tmp_path, [AutoDrop(**options)], lr_scheduler_type=schedule)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-10"))
    assert logged(resumed, "learning_rate")[10:16] == pytest.approx([0.05 / 8] * 6)


def test_all_checkpoints_name_their_files_alike_so_that_uploads_replace_them(tmp_path):
    make_trainer(tmp_path, [AutoDrop(keep_average=True)], **EVERY_TEN).train()
    files = [sorted(path.name for path in folder.iterdir()) for folder in tmp_path.glob("checkpoint-*/autodrop")]
    assert files == [["state.json", "tensors-0.safetensors"]] * 3


def test_a_controller_does_not_save_over_one_that_trains_beside_it(tmp_path):
    generator, critic = Loop(), Loop()
    generator.run(3).controller.save_state(tmp_path)
    with pytest.raises(ValueError, match="another controller has saved its state"):
        critic.run(5).controller.save_state(tmp_path)
    later = Loop()
    later.controller.load_state(tmp_path)
    assert later.controller.state_dict()["steps"] == 3
    Loop().run(1).controller.save_state(tmp_path)  # a new run may


RUNS = {
    "auto": {"total_steps": 100, "lr": 0.3},
    "a warm-up": {"total_steps": 100, "warmup_steps": 35},
    "open-ended": {"interval": 1},
    "paper": QUICK_PAPER,
    "smoothed": {"policy": "smoothed", "interval": 2},
}


@pytest.mark.slow
@pytest.mark.parametrize("finish_at", [None, 30, 83])
@pytest.mark.parametrize("run", RUNS)
def test_a_resume_is_exact_at_every_step_of_every_phase_under_a_constraint(run, finish_at):
    def start():
        return Loop(Regressor(hidden=20), keep_average=True, **RUNS[run])

    def go_on(loop, saved=None):
        averages = {}
        while loop.step < 100 and not loop.controller.is_finished:
            loop.run(1).model.first.weight.detach().clamp_(-0.4, 0.4)
            if loop.step == finish_at:
                loop.controller.finish(14)
            with loop.controller.averaged():
                averages[loop.step] = flat(loop.model).tolist()
            if saved is not None:
                saved[loop.step] = copy.deepcopy([part.state_dict() for part in parts(loop)])
            elif len(averages) == 4:
                break
        return averages

    def parts(loop):
        return loop.controller, loop.model, loop.optimizer

    saved = {}
    averages = go_on(start(), saved)
    for step, states in saved.items():
        loop = start()
        loop.step = step
        for part, state in zip(parts(loop), copy.deepcopy(states), strict=True):
            part.load_state_dict(state)
        assert go_on(loop).items() <= averages.items(), f"from step {step}"
        ours, theirs = loop.controller.state_dict(), dict(saved[loop.step][0])
        torch.testing.assert_close(ours.pop("tensors"), theirs.pop("tensors"), rtol=0, atol=0)
        assert ours == theirs, f"from step {step}"
