"""Trains each recipe of the manual as it is written, for 100 steps of a tiny model on a CPU."""

import re

import pytest
import transformers
from datasets import Dataset
from examples.example_data import ROOT, write_language_model

from autodrop import summarize

PAGE = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"(?s)## ([^\n]+)\n.*?```python\n(.*?)```", PAGE))
TOKENS = {"input_ids": [1, 2, 3, 4], "labels": [1, 2, 3, 4]}
ROWS = {
    "SFT with LoRA": {"text": "to be or not to be"},
    "QLoRA": {"text": "to be or not to be"},
    "An encoder": {"text": "to be or not", "label": 1},
    "DPO": {"prompt": "to be ", "chosen": "or not", "rejected": "to be"},
    "GRPO": {"prompt": "to"},
    "Training from scratch": TOKENS,
    "Your own loop": TOKENS,
}


def write_encoder(folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(write_language_model(folder / "tokens"), pad_token="<end>")
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(tokenizer), **shape)).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(autouse=True)
def short_runs_on_a_cpu(monkeypatch):
    check = transformers.TrainingArguments.__post_init__

    def shorten(args):
        vars(args).update(max_steps=100, use_cpu=True, bf16=False, disable_tqdm=True)
        if hasattr(args, "max_completion_length"):
            args.max_completion_length = 2
        check(args)

    monkeypatch.setattr(transformers.TrainingArguments, "__post_init__", shorten)


@pytest.mark.parametrize("title", sorted({*RECIPES, *ROWS}))
def test_the_recipe_trains_and_ends_with_a_verdict(title, tmp_path, monkeypatch):
    if title == "QLoRA":
        pytest.importorskip("bitsandbytes")
    monkeypatch.chdir(tmp_path)
    model = (write_encoder if title == "An encoder" else write_language_model)(tmp_path / "model")
    exec(RECIPES[title], {"model_name": str(model), "data": Dataset.from_list([ROWS[title]] * 800)})
    (folder,) = (tmp_path / "runs").iterdir()
    summary = summarize(folder)
    events = [record["event"] for record in summary["decisions"]]
    assert events == [] if title == "GRPO" else "settled" in events and events[-1] == "drop"
    assert summary["steps"] == 100
    assert summary["verdict"][0].startswith("You gave the rate")
