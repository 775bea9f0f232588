"""One run that teaches DistilGPT-2, with LoRA, to write kindly of a film."""

import json
import tempfile
import time
from collections import Counter
from dataclasses import asdict
from functools import cache
from math import log
from pathlib import Path
from statistics import fmean
from typing import Any

import datasets
import torch
import trl
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Tokenizer, PrinterCallback, set_seed

import autodrop

from ..regret.digest import digest
from ..regret.ours import what_it_did
from ..regret.runs import Result, Run, counted_steps
from ..rule_version import RULE_VERSION

MODEL = "distilbert/distilgpt2"
VOCABULARY = 8192
STEPS = 100
LONGEST_SENTENCE = 16  # tokens
COMPLETION = 8
JUDGED_PROMPTS = 256


class PostTrainingRun(Run):
    """Its task is one of `TRAINERS`, and its method "linear" or "autodrop"."""

    def describe(self) -> Result:
        rules = RULE_VERSION if self.method == "autodrop" else None
        return {**asdict(self), "task_code": _task_code(self.task), "method_code": rules}


def small_model() -> tuple[Any, Any]:
    """The first merges of a BPE make a whole tokenizer. The full vocabulary would double the time of a step."""
    whole = AutoTokenizer.from_pretrained(MODEL)
    bpe = json.loads(whole.backend_tokenizer.to_str())["model"]
    tokens = {token: index for token, index in bpe["vocab"].items() if index < VOCABULARY}
    merges = [tuple(pair) for pair in bpe["merges"] if "".join(pair) in tokens]
    tokenizer = GPT2Tokenizer({**tokens, whole.eos_token: VOCABULARY}, merges, pad_token=whole.eos_token)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16)
    rows = model.get_input_embeddings().weight.detach()[[*range(VOCABULARY), whole.eos_token_id]]
    model.resize_token_embeddings(len(rows)).weight.data.copy_(rows)  # the head is tied to them
    for config in (model.config, model.generation_config):
        config.bos_token_id = config.eos_token_id = config.pad_token_id = VOCABULARY
    return model, tokenizer


def sentences(folder: Path | None) -> dict[str, list[tuple[str, int]]]:
    """SST-2's, each with 1 if it is kind."""
    data = datasets.load_dataset(str(folder / "sst2") if folder else "SetFit/sst2").shuffle(0, keep_in_memory=True)
    column = "sentence" if "sentence" in data["train"].column_names else "text"
    return {name: list(zip(split[column], split["label"], strict=True)) for name, split in data.items()}


def dpo(settings: dict[str, Any], callbacks: list[Any], folder: Path | None) -> dict[str, Any]:
    """A kind sentence is preferred to an unkind one."""
    model, tokenizer = small_model()

    def pairs(rows: list[tuple[str, int]]) -> datasets.Dataset:
        short = [(f" {text}", label) for text, label in rows if len(tokenizer.encode(text)) <= LONGEST_SENTENCE]
        kind, unkind = ([text for text, label in short if label == wanted] for wanted in (1, 0))
        both = zip(kind, unkind, strict=False)
        return datasets.Dataset.from_list([{"prompt": "Review:", "chosen": a, "rejected": b} for a, b in both])

    data = {name: pairs(rows) for name, rows in sentences(folder).items()}
    trainer = trl.DPOTrainer(
        model,
        args=trl.DPOConfig(**settings, per_device_train_batch_size=4, per_device_eval_batch_size=16),
        train_dataset=data.pop("train"),
        eval_dataset=data,
        processing_class=tokenizer,
        callbacks=callbacks,
        peft_config=LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True),
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train()
    scores = trainer.evaluate()
    return {split: {"loss": round(scores[f"eval_{split}_loss"], 5)} for split in data}


def grpo(settings: dict[str, Any], callbacks: list[Any], folder: Path | None) -> dict[str, Any]:
    """A completion earns, for each distinct token, the log-odds that a sentence with that token is kind."""
    model, tokenizer = small_model()
    data = sentences(folder)
    counts = Counter((token, label) for text, label in data["train"] for token in set(tokenizer.encode(f" {text}")))

    def kindness(completion_ids: list[list[int]], **_: Any) -> list[float]:
        return [sum(log((counts[t, 1] + 5) / (counts[t, 0] + 5)) for t in set(tokens)) for tokens in completion_ids]

    prompts = {name: [" ".join(text.split()[:2]) for text, _ in rows] for name, rows in data.items()}
    trainer = trl.GRPOTrainer(
        model,
        kindness,
        trl.GRPOConfig(**settings, per_device_train_batch_size=8, num_generations=8, max_completion_length=COMPLETION),
        datasets.Dataset.from_dict({"prompt": prompts.pop("train")}),
        processing_class=tokenizer,
        callbacks=callbacks,
        peft_config=LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True),
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train()

    def mean_reward(texts: list[str]) -> float:
        torch.manual_seed(0)
        inputs = tokenizer(texts[:JUDGED_PROMPTS], padding=True, padding_side="left", return_tensors="pt")
        sampled = trainer.model.eval().generate(**inputs, do_sample=True, top_k=0, max_new_tokens=COMPLETION)
        return round(fmean(kindness(sampled[:, inputs["input_ids"].shape[1] :].tolist())), 5)

    return {split: {"reward": mean_reward(texts)} for split, texts in prompts.items()}


TRAINERS = {"dpo": dpo, "grpo": grpo}


def settings_of(rate: float, seed: int, output_dir: str) -> dict[str, Any]:
    recipe = {"learning_rate": rate, "max_steps": STEPS, "warmup_steps": STEPS // 10, "seed": seed}
    on_a_cpu = {"use_cpu": True, "bf16": True, "gradient_checkpointing": False}
    quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True}
    return {"output_dir": output_dir, **recipe, **on_a_cpu, **quiet}


def execute(run: Run, folder: Path | None) -> Result:
    start = time.process_time()
    set_seed(run.seed)
    callbacks = [autodrop.AutoDrop()] if run.method == "autodrop" else []
    with tempfile.TemporaryDirectory() as output_dir, counted_steps() as count:
        scores = TRAINERS[run.task](settings_of(run.rate, run.seed, output_dir), callbacks, folder)
        details = {**what_it_did(output_dir), "extra_steps": count() - STEPS} if callbacks else {}
    return {**run.describe(), **scores, **details, "cpu_seconds": round(time.process_time() - start, 1)}


@cache
def _task_code(task: str) -> str:
    return digest(TRAINERS[task], settings_of)
