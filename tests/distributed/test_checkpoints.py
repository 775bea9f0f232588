"""Resuming on other ranks and other disks."""

import json
import shutil

import numpy as np
import pytest
import torch
from accelerate import PartialState
from accelerate.utils import merge_fsdp_weights
from helpers import angles, events
from safetensors.torch import load_file
from transformers import TrainerCallback

from autodrop import AutoDrop, AutoDropController
from autodrop.checkpoint import saving

from .jobs import STEPS, Job, build_model, build_trainer, gathered_masters, prepare_loop, run, set_up, tokens
from .launcher import launch
from .test_back_ends import vector


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Job("fsdp2", "trainer"), Job("fsdp2", "trainer", ranks=3)),
        (Job("fsdp2+tp", policy="auto"), Job("tp", policy="auto")),
        (Job("tp"), Job("hsdp")),
        (Job("ddp"), Job("single")),
    ],
    ids=lambda job: f"{job.backend} on {job.world}",
)
def test_state_is_resharded(tmp_path, first, second):
    whole = launch(first.world, run, first, tmp_path, 14 if first.policy == "auto" else 11)[0]
    for resumed in launch(second.world, run, second, tmp_path, None, 14 if first.policy == "auto" else 11):
        for policy in ("paper", "auto"):
            assert angles(resumed[policy]) == pytest.approx(angles(whole[policy]), abs=0.01)
        assert events(resumed[first.policy]) == events(whole[first.policy]) != []
        np.testing.assert_allclose(vector(resumed["after"][STEPS]), vector(whole["after"][STEPS]), atol=1e-4)
        assert resumed["warnings"] == []


def load_only_autodrop(job, folder):
    witness = set_up(job)
    accelerator, model, optimizer = prepare_loop(job, build_model(job, folder))
    options = {"accelerator": accelerator, "total_steps": STEPS, **job.both_policies[0]}
    controller = AutoDropController(model, optimizer, **options)
    controller.load_state(folder)
    state = controller.state_dict()
    return controller.get_last_lr(), state["drops"], state["steps"], state["tensors"], witness.seen["warnings"]


@pytest.mark.parametrize("backend", ["zero2", "fsdp1"])
def test_flat_shards_on_other_ranks_keep_the_rate_and_restart_measuring(tmp_path, backend):
    whole = launch(2, run, Job(backend), tmp_path, 17)[0]
    results = launch(
        3, load_only_autodrop, Job(backend, ranks=3, options={"recover": False}), tmp_path / "checkpoint-17"
    )
    assert [result[:4] for result in results] == [([whole["rates"][18]], 1, 17, {})] * 3
    assert "sharded differently" in results[0][4][0]


@pytest.mark.parametrize(("backend", "files"), [("ddp", 1), ("fsdp2", 2), ("hsdp", 2)])
def test_each_rank_writes_its_own_shard_and_replicas_share_a_file(tmp_path, backend, files):
    job = Job(backend)
    whole = launch(job.world, run, job, tmp_path, 11)[0]
    saved = [load_file(path) for path in tmp_path.glob("checkpoint-11/autodrop/*.safetensors")]
    assert len(saved) == files
    blocks = [json.loads(tensors.pop("index").numpy().tobytes())["blocks"]["average"] for tensors in saved]
    assert sum(t.numel() for tensors in saved for t in tensors.values()) == (3 + 1) * vector(whole["after"][0]).size
    assert {name for of_rank in blocks for block in of_rank for name in block} == whole["after"][0].keys()


def test_nodes_that_share_no_disk(tmp_path):
    job = Job("hsdp", own_folders=True)
    whole = launch(4, run, job, tmp_path, 11)[0]
    assert [len(list(tmp_path.glob(f"disk-{rank}/autodrop/*"))) for rank in range(4)] == [2] * 4
    resumed = launch(4, run, job, tmp_path, None, 11)[0]
    assert resumed["paper"] == whole["paper"]
    assert np.array_equal(vector(resumed["after"][STEPS]), vector(whole["after"][STEPS]))

    shutil.rmtree(tmp_path / "disk-2/autodrop")
    for error in launch(4, run, job, tmp_path, None, 11, may_fail=True):
        assert "disk-2/autodrop/state.json: the file is missing" in error


@pytest.mark.parametrize("driver", ["loop", "trainer"])
def test_file_that_one_rank_misses_stops_all(tmp_path, driver):
    job = Job("fsdp2", driver)
    launch(2, run, job, tmp_path, 11)
    folder = tmp_path / "checkpoint-11/autodrop"
    name = json.loads((folder / "state.json").read_text())["files"][1]["name"]
    (folder / name).unlink()
    for error in launch(2, run, job, tmp_path, None, 11, may_fail=True):
        assert f"{name}: the file is missing" in error


def run_with_a_fault(job, folder, target):
    def fail(*_, **__):
        raise torch.OutOfMemoryError("rank 1 has no room")

    if PartialState(cpu=True).process_index == 1:
        pytest.MonkeyPatch().setattr(f"autodrop.{target}", fail)
    return run(job, folder, 11)


@pytest.mark.parametrize(
    "target", ["checkpoint.folder.save_file", "measuring.sums.PartialSum.add", "averaging.mean.Mean.start"]
)
def test_fault_on_one_rank_stops_all_with_its_message(tmp_path, target):
    for error in launch(2, run_with_a_fault, Job("fsdp2"), tmp_path, target, may_fail=True):
        assert "rank 1 has no room" in error


def save_on(job, folder, savers):
    """Trains, saves on some ranks, trains on, and loads. Returns the save's error, or the history both times."""
    set_up(job)
    saving.ROLL_CALL_SECONDS = 1
    accelerator, model, optimizer = prepare_loop(job, build_model(job, folder))
    controller = AutoDropController(model, optimizer, accelerator=accelerator, **job.both_policies[0])

    def train(steps):
        for step in steps:
            accelerator.backward(model(input_ids=tokens(step))["loss"])
            optimizer.step()
            controller.step()
            optimizer.zero_grad()
        return list(controller.history)

    train(range(9))
    error = None
    try:
        if accelerator.process_index in savers:
            (accelerator if job.backend == "ddp" else controller).save_state(folder)
    except RuntimeError as raised:
        error = str(raised)
    accelerator.wait_for_everyone()
    history = train(range(9, 16))
    if job.backend != "ddp":
        written = (folder / "autodrop").exists()
        accelerator.wait_for_everyone()
        controller.save_state(folder)
        return error, written, history
    accelerator.load_state(folder)
    return history, train(range(9, 16))


@pytest.mark.parametrize("savers", [[0], [0, 1]])
def test_under_ddp_the_main_process_may_save_alone(tmp_path, savers):
    for first, again in launch(2, save_on, Job("ddp"), tmp_path, savers):
        assert again == first
        assert events(first)
    assert sorted(path.suffix for path in (tmp_path / "autodrop").iterdir()) == [".json", ".safetensors"]


def test_sharded_save_on_the_main_process_alone_fails_in_words_and_the_run_can_go_on(tmp_path):
    (error, written, history), (other_error, _, other_history) = launch(2, save_on, Job("fsdp2"), tmp_path, [0])
    assert "cannot save on the main process alone: the weights are sharded" in error
    assert (other_error, written, history) == (None, False, other_history)
    assert json.loads((tmp_path / "autodrop/state.json").read_text())["history"] == history


def rewrite_one_rank(job):
    """Zeroes `gain`, which only rank 0 holds, inside a window. Returns the history and what the rank warned of."""
    witness = set_up(job)
    accelerator, model, optimizer = prepare_loop(job, build_model(job, None))
    options = {"policy": "paper", "interval": 2, "threshold": 180, "delay": 3}
    controller = AutoDropController(model, optimizer, accelerator=accelerator, **options)
    for step in range(1, 19):
        accelerator.backward(model(input_ids=tokens(step))["loss"])
        optimizer.step()
        controller.step()
        optimizer.zero_grad()
        if step == 7:
            torch.nn.init.zeros_(model.gain)
    return events(controller.history), witness.seen["warnings"]


def test_all_ranks_restart_when_one_shard_is_rewritten():
    (drops, (warning,)), (other_drops, _) = launch(2, rewrite_one_rank, Job("fsdp2"))
    assert drops == other_drops == [18]
    assert "step 8: weights (gain) were overwritten" in warning


def train_with_saves_on_the_main_process(job, folder):
    witness = set_up(job)
    arguments = {"save_strategy": "steps", "save_steps": 10}
    trainer = build_trainer(job, folder, [AutoDrop(keep_average=True)], **arguments)

    def save_checkpoint(*_):
        if trainer.is_world_process_zero():
            trainer.state.best_model_checkpoint = f"{folder}/checkpoint-{trainer.state.global_step}"
            trainer.save_model(trainer.state.best_model_checkpoint, _internal_call=True)

    trainer._save_checkpoint = save_checkpoint
    trainer.args.load_best_model_at_end = job.backend == "ddp"
    trainer.train()
    return witness.seen["warnings"]


@pytest.mark.parametrize(("backend", "files"), [("ddp", 1), ("zero2", 2)])
def test_a_trainer_may_save_on_the_main_process_alone(tmp_path, backend, files):
    warnings, _ = launch(2, train_with_saves_on_the_main_process, Job(backend, "trainer"), tmp_path)
    assert len(list(tmp_path.glob(f"checkpoint-{STEPS}/autodrop/*.safetensors"))) == files
    assert ["Only some ranks have loaded the best" in warning for warning in warnings] == [True] * (backend == "ddp")


def train_for_the_best_model(job, folder, damages):
    class ScoresAndDamages(TrainerCallback):
        def on_evaluate(self, args, state, control, metrics, **_):
            metrics["eval_score"] = -state.global_step
            scored.append(gathered_masters(trainer.model_wrapped))
            if damages and state.global_step == STEPS and args.process_index == 1:
                (folder / "checkpoint-10/autodrop/tensors-1.safetensors").write_bytes(b"")

    witness, scored = set_up(job), []
    arguments = {"save_strategy": "steps", "save_steps": 10, "eval_strategy": "steps", "eval_steps": 10}
    arguments |= {"load_best_model_at_end": True, "metric_for_best_model": "score"}
    trainer = build_trainer(job, folder, [AutoDrop(keep_average=True), ScoresAndDamages], **arguments)
    trainer.train()
    return scored[0], gathered_masters(trainer.model_wrapped), witness.seen["warnings"]


def test_a_best_average_that_one_rank_cannot_read_is_a_warning_and_not_the_end(tmp_path):
    (scored, left, (warning,)), _ = launch(2, train_for_the_best_model, Job("fsdp2", "trainer"), tmp_path, True)
    assert "tensors-1.safetensors: it is damaged" in warning and "The best model has its own weights" in warning
    trained = load_file(tmp_path / "checkpoint-10/model.safetensors")
    assert all(np.array_equal(left[name], trained[name]) for name in scored)


def test_with_a_sharded_state_dict_the_model_that_was_scored_is_saved(tmp_path):
    job = Job("fsdp2", "trainer", extra={"state_dict_type": "SHARDED_STATE_DICT"})
    (scored, _, (warning,)), _ = launch(2, train_for_the_best_model, job, tmp_path, False)
    assert f"is in {tmp_path}/pytorch_model_fsdp_0" in warning
    merge_fsdp_weights(tmp_path / "pytorch_model_fsdp_0", tmp_path / "merged", safe_serialization=True)
    merged = load_file(tmp_path / "merged/model.safetensors")
    assert all(np.array_equal(merged[name], scored[name]) for name in scored)


def save_over_damaged_files(job, folder):
    set_up(job)
    accelerator, model, optimizer = prepare_loop(job, build_model(job, folder))
    controller = AutoDropController(model, optimizer, accelerator=accelerator)
    for is_damaged in (True, False):
        controller.save_state(folder)
        accelerator.wait_for_everyone()
        for path in folder.glob("autodrop/*.safetensors") if is_damaged and accelerator.is_main_process else ():
            path.write_bytes(path.read_bytes()[:-1] + b"\x7f")
        accelerator.wait_for_everyone()
    controller.load_state(folder)
    return controller.state_dict()["vectors"]["trajectory"]


@pytest.mark.parametrize("backend", ["ddp", "fsdp2"])
def test_a_save_replaces_damaged_files_that_have_its_names(tmp_path, backend):
    job = Job(backend)
    assert launch(2, save_over_damaged_files, job, tmp_path) == [1, 1]
