"""The search under TRL's and transformers' other trainers."""

import re

import datasets
import pytest
import transformers
import trl
from examples.example_data import write_language_model
from helpers import everything, logged

from autodrop import AutoDrop, plot, summarize

COMMON = {
    "max_steps": 100,
    "per_device_train_batch_size": 2,
    "learning_rate": 1e-3,
    "warmup_steps": 10,
    "logging_steps": 1,
    "save_strategy": "no",
    "report_to": "none",
    "disable_tqdm": True,
    "use_cpu": True,
    "bf16": False,
}


class StopsAfter(transformers.TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = state.global_step == self.step


def scores(callback):
    return [float(re.search(r"was (\S+)", r["reason"])[1]) for r in callback.history if r["event"] == "climb"]


@pytest.fixture
def model(tmp_path):
    return str(write_language_model(tmp_path / "model"))


@pytest.mark.parametrize("streams", [False, True])
def test_sft_with_packing_and_accumulation_keeps_its_counts(tmp_path, model, streams):
    def train(*callbacks):
        data = datasets.Dataset.from_dict({"text": ["to be or not", "to be", "or not to be"] * 600})
        options = {"packing": True, "packing_strategy": "wrapped", "max_length": 8, "gradient_accumulation_steps": 2}
        args = trl.SFTConfig(tmp_path, **COMMON, **options, gradient_checkpointing=False)
        data = data.to_iterable_dataset() if streams else data
        trainer = trl.SFTTrainer(model, args, train_dataset=data, callbacks=[*callbacks, StopsAfter(22)])
        trainer.train()
        return trainer

    callback = AutoDrop()
    plain, ours = train(), train(callback)
    assert logged(ours, "num_tokens") == logged(plain, "num_tokens")
    assert not any(ours._metrics["eval"].values())
    assert scores(callback)[0] == pytest.approx(logged(plain, "loss")[0], abs=0.1)
    assert scores(callback)[-1] < scores(callback)[0] - 0.01


def test_dpo_is_scored_by_its_own_loss(tmp_path, model):
    data = datasets.Dataset.from_list([{"prompt": "to be ", "chosen": "or not", "rejected": "to be"}] * 200)
    callback = AutoDrop()
    args = trl.DPOConfig(tmp_path, **COMMON, gradient_checkpointing=False)
    trainer = trl.DPOTrainer(model, args=args, train_dataset=data, callbacks=[callback, StopsAfter(20)])
    trainer.train()
    assert scores(callback)[0] == 0.6931
    assert scores(callback)[-1] < 0.69
    assert not any(trainer._metrics["eval"].values())


def train_grpo(folder, model, *callbacks):
    transformers.set_seed(0)
    options = {**COMMON, "logging_steps": 5}
    trainer = trl.GRPOTrainer(
        model,
        lambda completions, **_: [float(text.count("be")) for text in completions],
        trl.GRPOConfig(folder, **options, num_generations=2, max_completion_length=3),
        datasets.Dataset.from_dict({"prompt": ["to"] * 20}),
        callbacks=list(callbacks),
    )
    trainer.train()
    return trainer


def test_grpo_trains_as_it_would_without_autodrop(tmp_path, model, said, warned):
    plain, ours = train_grpo(tmp_path, model), train_grpo(tmp_path, model, AutoDrop(find_lr=True, recover=True))
    assert logged(ours, "learning_rate") == logged(plain, "learning_rate")
    assert everything(ours.model) == everything(plain.model)
    assert sum("GRPOTrainer trains on the model's own samples" in line for line in said()) == 1
    assert "could not tell" in summarize(tmp_path)["verdict"][1] and warned() == ""
    assert "reward" in [panel.get_ylabel() for panel in plot(tmp_path, metric="reward").axes]


def test_grpo_still_ends_on_request(tmp_path, model):
    class Finishes(AutoDrop):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 20:
                self.finish(10)

    trainer = train_grpo(tmp_path, model, Finishes())
    assert trainer.state.global_step == 30 and logged(trainer, "learning_rate")[-1] < 1e-4


def test_sequence_to_sequence_with_label_smoothing_and_a_batch_without_labels(tmp_path, model):
    transformers.set_seed(0)
    shape = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    t5 = transformers.T5ForConditionalGeneration(transformers.T5Config(vocab_size=5, **shape, decoder_start_token_id=0))
    tokenizer = transformers.AutoTokenizer.from_pretrained(model, pad_token="<end>")
    data = [{"input_ids": [1, 2, 3][: 1 + row % 3], "labels": [-100] if row == 52 else [4, 2]} for row in range(200)]
    options = {**COMMON, "per_device_train_batch_size": 1, "train_sampling_strategy": "sequential"}
    args = transformers.Seq2SeqTrainingArguments(tmp_path, **options, label_smoothing_factor=0.1)
    callback = AutoDrop()
    collator = transformers.DataCollatorForSeq2Seq(tokenizer, t5)
    transformers.Seq2SeqTrainer(t5, args, collator, data, callbacks=[callback, StopsAfter(20)]).train()
    assert scores(callback)[-1] < scores(callback)[0] - 0.01
