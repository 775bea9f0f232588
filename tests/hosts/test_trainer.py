import json
import logging
import pickle

import numpy as np
import pytest
import reference
import torch
import transformers
from accelerate import dispatch_model
from helpers import (
    HELD,
    QUICK_PAPER,
    Recorder,
    Regressor,
    RunsOutOfMemory,
    angles,
    batch,
    events,
    flat,
    logged,
    make_trainer,
    rows,
)
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import EarlyStoppingCallback, GPT2Config, GPT2LMHeadModel, Trainer

from autodrop import AutoDrop, summarize

ON_TRANSFORMERS_4 = transformers.__version__.startswith("4.")


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(rows(400))


def assert_follows_algorithm_1(trainer, autodrop, recorder, warmup=0):
    """Replays the recorded weights through the reference."""
    config = autodrop.config
    rules = {name: getattr(config, name) for name in ("factor", "threshold", "max_threshold", "delay")}
    expected = reference.Algorithm1(recorder.points[warmup], trainer.args.learning_rate, **rules)
    for step in range(warmup + 1, len(recorder.points)):
        assert recorder.rates[step - 1] == pytest.approx(expected.lr)
        final = recorder.points[step]
        if (step - warmup) % config.interval == 0:
            final = expected.end_of_interval(final)
    assert angles(autodrop.history) == pytest.approx(expected.angles, abs=1e-3)
    assert events(autodrop.history) == [warmup + t * config.interval for t in expected.drops] != []
    np.testing.assert_allclose(flat(trainer.callback_handler.model), final, atol=1e-6)
    assert logged(trainer, "learning_rate") == recorder.rates


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"warmup_steps": 4},
        {"gradient_accumulation_steps": 3},
        {"bf16": True},
        {"optim": "sgd"},
        {"optim": "adafactor"},
        {"data": Stream()},
        {"lr_scheduler_type": "cosine", "warmup_steps": 4},
        {"torch_compile": True, "torch_compile_backend": "aot_eager"},
    ],
    ids=lambda arguments: "-".join(arguments) or "defaults",
)
def test_paper_under_trainer_matches_the_reference(tmp_path, arguments):
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [autodrop, recorder], **arguments)
    trainer.train()
    assert_follows_algorithm_1(trainer, autodrop, recorder, arguments.get("warmup_steps", 0))


@pytest.mark.parametrize("lora", [False, True])
def test_tied_language_model_with_and_without_lora(tmp_path, lora):
    torch.manual_seed(0)
    model = GPT2LMHeadModel(GPT2Config(vocab_size=20, n_positions=8, n_embd=8, n_layer=1, n_head=2))
    if lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(
            model, LoraConfig(r=2, target_modules=["c_attn"], task_type="CAUSAL_LM", fan_in_fan_out=True)
        )
    frozen = {name: p.clone() for name, p in model.named_parameters() if not p.requires_grad}
    data = [{"input_ids": tokens, "labels": tokens} for tokens in torch.randint(20, (40, 8))]
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [autodrop, recorder], model, data, save_strategy="steps", save_steps=100)
    trainer.train()
    assert_follows_algorithm_1(trainer, autodrop, recorder)
    assert all(torch.equal(model.get_parameter(name), value) for name, value in frozen.items())
    saved = json.loads((tmp_path / "checkpoint-30/autodrop/state.json").read_text())
    assert saved["parameters"].keys() == dict(model.named_parameters()).keys() - frozen.keys()


@pytest.mark.parametrize(
    ("arguments", "total"),
    [
        ({"max_steps": 3}, 3),
        ({"max_steps": 100, "data": Stream()}, 100),
        ({"max_steps": -1, "num_train_epochs": 3, "gradient_accumulation_steps": 3}, 12),
        ({"max_steps": -1, "num_train_epochs": 200, "per_device_train_batch_size": 20}, 400),
        ({"max_steps": 40, "learning_rate": 5e-5, "model": Regressor().to(torch.bfloat16)}, 40),
    ],
    ids=["3 steps", "a stream", "3 epochs", "200 epochs", "bf16 weights at the default rate"],
)
def test_default_policy_holds_and_then_ramps_in_a_run_of_any_length(tmp_path, arguments, total, warned):
    trainer = make_trainer(tmp_path, [AutoDrop], **arguments)
    trainer.train()
    (drop,) = events(trainer.pop_callback(AutoDrop).history)
    lr = summarize(tmp_path)["found_lr"]
    first = max(1, round(total / 100))
    ramp = [lr * HELD * (total - step) / (total - drop + 1) for step in range(drop, total)]
    assert logged(trainer, "learning_rate") == pytest.approx([lr] * first + [lr * HELD] * (drop - first) + ramp)
    assert drop <= 0.8 * total
    assert all("the rate settles" in line for line in warned().splitlines())


@pytest.mark.parametrize("optim", ["adamw_torch", "adamw_torch_fused"])
def test_steps_that_the_scaler_skipped_do_not_count(tmp_path, optim):
    autodrop = AutoDrop(policy="paper", interval=1)
    trainer = make_trainer(tmp_path, [autodrop], max_steps=8, optim=optim, max_grad_norm=0.0)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")  # Accelerate makes one only on a GPU
    trainer.model.first.weight.register_hook(lambda grad: grad * (np.inf if trainer.state.global_step in (0, 3) else 1))
    trainer.train()
    assert [record["step"] for record in autodrop.history] == [1, 2, 3, 4, 5, 6]
    assert None not in angles(autodrop.history)[1:]


@pytest.mark.parametrize("bf16", [False, True])
def test_model_dispatched_by_a_device_map(tmp_path, bf16):
    model = dispatch_model(Regressor(), {"first": "cpu", "dropout": "cpu", "second": "cpu"}, force_hooks=True)
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [autodrop, recorder], model, bf16=bf16)
    trainer.train()
    assert_follows_algorithm_1(trainer, autodrop, recorder)


def test_paper_measures_once_an_epoch(tmp_path):
    autodrop = AutoDrop(policy="paper")
    make_trainer(tmp_path, [autodrop], max_steps=-1, num_train_epochs=3.5, gradient_accumulation_steps=3).train()
    assert [record["step"] for record in autodrop.history] == [4, 8, 12]


def test_paper_on_a_stream_asks_for_an_interval(tmp_path):
    with pytest.raises(ValueError, match="Set `interval`"):
        make_trainer(tmp_path, [AutoDrop(policy="paper")], data=Stream()).train()


def test_kept_schedule_is_multiplied(tmp_path, warned):
    options = {"lr_scheduler_type": "cosine", "warmup_steps": 3}
    plain = make_trainer(tmp_path, [], **options)
    plain.train()
    autodrop, recorder = AutoDrop(keep_schedule=True, min_lr=0, **QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [autodrop, recorder], **options)
    trainer.train()
    drops = events(autodrop.history)
    expected = [lr * 0.5 ** sum(d <= step for d in drops) for step, lr in enumerate(logged(plain, "learning_rate"))]
    assert drops
    assert logged(trainer, "learning_rate") == recorder.rates == pytest.approx(expected)
    assert warned() == ""


@pytest.mark.parametrize("choice", ["linear", "constant", "cosine", "object"])
def test_taking_over_is_one_line_and_a_warning_if_the_user_chose(tmp_path, said, choice):
    model, arguments = Regressor(), {"lr_scheduler_type": choice}
    if choice == "object":
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        scheduler = transformers.get_linear_schedule_with_warmup(optimizer, 2, 10)
        arguments = {"trainer_options": {"optimizers": (optimizer, scheduler)}}
    trainer = make_trainer(tmp_path, [AutoDrop], model, max_steps=10, **arguments)
    trainer.train()
    (line,) = [line for line in said() if "decay" in line]
    is_choice = choice in ("cosine", "object")
    assert (line in said(logging.WARNING), "keep_schedule" in line) == (is_choice, is_choice)
    assert choice != "object" or logged(trainer, "learning_rate")[:5] == [0, 0.05, 0.1, 0.1 * HELD, 0.1 * HELD]


RIVALS = {
    "reduce_lr_on_plateau": {"lr_scheduler_type": "reduce_lr_on_plateau"},
    "greedy": {"lr_scheduler_type": "greedy"},
    "ScheduleFree": {"optim": "schedule_free_adamw", "lr_scheduler_type": "constant"},
    "nothing": {"warmup_steps": 3},
}


@pytest.mark.parametrize("name", RIVALS)
def test_rivals_are_refused_and_observing_changes_nothing(tmp_path, name):
    if name == "greedy" and ON_TRANSFORMERS_4:
        pytest.skip("greedy came with transformers 5")
    arguments = {"eval_strategy": "steps", "eval_steps": 2, "metric_for_best_model": "loss", **RIVALS[name]}
    if name != "nothing":
        with pytest.raises(ValueError, match=name):
            make_trainer(tmp_path, [AutoDrop], **arguments).train()
    autodrop, runs = AutoDrop(observe=True, **QUICK_PAPER), []
    for callbacks in ([], [autodrop]):
        runs.append(make_trainer(tmp_path, callbacks, Regressor(dropout=0.2), **arguments))
        runs[-1].train()
    assert np.array_equal(flat(runs[0].model), flat(runs[1].model))
    assert logged(runs[0], "learning_rate") == logged(runs[1], "learning_rate")
    assert events(autodrop.history, "saturated")
    assert set(logged(runs[1], "autodrop/drops")) == {0}


def test_layer_wise_optimizer_is_refused(tmp_path):
    from transformers.trainer_pt_utils import LayerWiseDummyOptimizer

    model = Regressor()
    optimizer = LayerWiseDummyOptimizer({p: torch.optim.SGD([p], lr=0.1) for p in model.parameters()})
    optimizers = (optimizer, transformers.get_constant_schedule(optimizer))
    with pytest.raises(ValueError, match="layer-wise"):
        make_trainer(tmp_path, [AutoDrop], model, trainer_options={"optimizers": optimizers}).train()


def test_two_callbacks_may_not_both_act(tmp_path):
    with pytest.raises(ValueError, match="twice"):
        make_trainer(tmp_path, [AutoDrop, AutoDrop]).train()


def test_values_reach_log_history_and_tensorboard(tmp_path):
    autodrop = AutoDrop(**QUICK_PAPER)
    trainer = make_trainer(tmp_path, [autodrop], report_to="tensorboard", logging_steps=5)
    trainer.train()
    expected = {record["step"]: record["angle"] for record in autodrop.history[1:]}
    history = trainer.state.log_history
    assert {entry["step"]: entry["autodrop/angle"] for entry in history if "autodrop/angle" in entry} == expected
    assert [entry["step"] for entry in history if "loss" in entry] == [5, 10, 15, 20, 25, 30]
    (file,) = tmp_path.rglob("events.out.tfevents.*")
    scalars = EventAccumulator(str(file)).Reload().Scalars
    assert {event.step: event.value for event in scalars("train/autodrop/angle")} == pytest.approx(expected)
    assert scalars("train/autodrop/drops")[-1].value == len(events(autodrop.history)) > 0


def test_lines_show_by_default_and_leave_the_progress_bar_whole(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(logging.getLogger("autodrop"), "handlers", logging.getLogger("autodrop").handlers[:1])
    autodrop = AutoDrop(**QUICK_PAPER)
    make_trainer(tmp_path, [autodrop], disable_tqdm=False, logging_steps=100).train()
    output = capsys.readouterr()
    on_screen = [line.split("\r")[-1] for line in output.err.split("\n") if "AutoDrop" in line]
    assert len(on_screen) == 1 + sum(bool(record["event"]) for record in autodrop.history) + 4  # of the verdict
    assert all(line.startswith("AutoDrop: ") for line in on_screen)
    assert "autodrop/" not in output.out


def test_evaluation_and_checkpoint_of_a_drop_step_see_the_average(tmp_path):
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [autodrop, recorder], eval_strategy="steps", save_strategy="steps", save_steps=2)
    trainer.train()
    drop, model = events(autodrop.history)[0], Regressor()
    model.load_state_dict(load_file(tmp_path / f"checkpoint-{drop}/model.safetensors"))
    mean = reference.weighted_mean(recorder.points[drop - 4 : drop + 1 : 2])
    np.testing.assert_allclose(flat(model), mean, atol=1e-6)
    assert logged(trainer, "eval_loss")[drop - 1] == pytest.approx(model(**batch(0, 8))["loss"].item())


def test_early_stopping_and_the_best_model(tmp_path, warned):
    trainer = make_trainer(
        tmp_path,
        [AutoDrop(policy="paper", interval=1, threshold=180, delay=50), EarlyStoppingCallback(2)],
        max_steps=200,
        eval_strategy="steps",
        save_strategy="steps" if ON_TRANSFORMERS_4 else "best",  # 4.57 does not load a model saved as "best"
        save_steps=1,
        load_best_model_at_end=True,
        metric_for_best_model="loss",
        save_total_limit=1,
    )
    trainer.train()
    assert 3 < trainer.state.global_step < 50
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric
    assert f"ended at step {trainer.state.global_step} with no drop" in warned()
    assert len(list(tmp_path.glob("checkpoint-*/autodrop/state.json"))) == 1


def test_auto_find_batch_size_starts_over_at_the_full_rate(tmp_path):
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [autodrop, recorder, RunsOutOfMemory(25)], auto_find_batch_size=True)
    trainer.train()
    assert trainer.state.train_batch_size < 4
    assert_follows_algorithm_1(trainer, autodrop, recorder)


def test_second_call_of_train_starts_over(tmp_path):
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    trainer = make_trainer(tmp_path, [recorder])
    trainer.add_callback(autodrop)
    trainer.train()
    trainer.train()
    assert_follows_algorithm_1(trainer, autodrop, recorder)
    assert "save_model" not in vars(trainer)
    assert pickle.loads(pickle.dumps(autodrop)).history == autodrop.history


def test_each_trial_of_a_search_is_a_run_of_its_own(tmp_path):
    autodrop, recorder = AutoDrop(**QUICK_PAPER), Recorder()
    options = {"model_init": lambda _: Regressor()}
    trainer = make_trainer(tmp_path, [autodrop, recorder], trainer_options=options, save_strategy="steps")
    trainer.hyperparameter_search(
        lambda trial: {"learning_rate": [0.01, 0.04][trial.number]}, n_trials=2, backend="optuna"
    )
    assert recorder.rates[0] == 0.04
    assert_follows_algorithm_1(trainer, autodrop, recorder)
    saved = sorted(path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("autodrop/state.json"))
    assert saved == ["run-0", "run-1"]


def test_subclass_that_saves_in_its_own_way_still_gets_the_state(tmp_path):
    class OwnSaving(Trainer):
        def _save_checkpoint(self, model, trial):
            (tmp_path / f"checkpoint-{self.state.global_step}").mkdir()

    make_trainer(tmp_path, [AutoDrop], trainer_class=OwnSaving, save_strategy="steps").train()
    assert (tmp_path / "checkpoint-30/autodrop/state.json").exists()
