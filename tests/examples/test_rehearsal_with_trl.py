"""The rehearsal under TRL's and transformers' other trainers."""

import datasets
import peft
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


def assert_invariant(folder, train):
    """`train(folder, rate, callback)` returns its trainer."""

    def run(name, rate, callback):
        transformers.set_seed(0)
        trainer = train(folder / name, rate, callback)
        return everything(trainer.model), [line for line in trainer.state.log_history if "train_runtime" not in line]

    rehearsed = run("rehearsed", 30.0, AutoDrop())
    found = summarize(folder / "rehearsed")["found_lr"]
    assert found < 10
    assert rehearsed == run("given", found, AutoDrop(early_drop=False))


def adapter(is_wanted):
    return peft.LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", lora_dropout=0.1) if is_wanted else None


@pytest.fixture
def model(tmp_path):
    return str(write_language_model(tmp_path / "model"))


@pytest.mark.parametrize(("streams", "lora"), [(False, False), (True, True)])
def test_sft_with_packing_and_accumulation(tmp_path, model, streams, lora):
    def train(folder, rate, callback):
        data = datasets.Dataset.from_dict({"text": ["to be or not", "to be", "or not to be"] * 600})
        options = {"packing": True, "packing_strategy": "wrapped", "max_length": 8, "gradient_accumulation_steps": 2}
        args = trl.SFTConfig(folder, **COMMON | {"learning_rate": rate}, **options, gradient_checkpointing=lora)
        data = data.to_iterable_dataset() if streams else data
        callbacks = [callback, StopsAfter(15)]
        trainer = trl.SFTTrainer(model, args, train_dataset=data, callbacks=callbacks, peft_config=adapter(lora))
        trainer.train()
        assert logged(trainer, "num_tokens")[0] <= 32
        return trainer

    assert_invariant(tmp_path, train)


@pytest.mark.parametrize("lora", [False, True])
def test_dpo(tmp_path, model, lora):
    def train(folder, rate, callback):
        pairs = [{"prompt": "to be ", "chosen": "or not", "rejected": "to be"}] * 3
        pairs.append({"prompt": "to be ", "chosen": "to be", "rejected": "or not"})
        args = trl.DPOConfig(folder, **COMMON | {"learning_rate": rate}, gradient_checkpointing=False, beta=9.0)
        data, callbacks = datasets.Dataset.from_list(pairs * 50), [callback, StopsAfter(15)]
        trainer = trl.DPOTrainer(model, args=args, train_dataset=data, callbacks=callbacks, peft_config=adapter(lora))
        trainer.train()
        return trainer

    assert_invariant(tmp_path, train)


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
    def train(folder, rate, callback):
        shape = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
        t5 = transformers.T5ForConditionalGeneration(transformers.T5Config(vocab_size=5, **shape))
        tokenizer = transformers.AutoTokenizer.from_pretrained(model, pad_token="<end>")
        data = [{"input_ids": [1, 2, 3][: 1 + row % 3], "labels": [-100] if row == 8 else [4, 2]} for row in range(200)]
        options = {"per_device_train_batch_size": 1, "train_sampling_strategy": "sequential", "learning_rate": rate}
        args = transformers.Seq2SeqTrainingArguments(folder, **COMMON | options, label_smoothing_factor=0.1)
        collator = transformers.DataCollatorForSeq2Seq(tokenizer, t5)
        trainer = transformers.Seq2SeqTrainer(t5, args, collator, data, callbacks=[callback, StopsAfter(7)])
        trainer.train()
        return trainer

    assert_invariant(tmp_path, train)
