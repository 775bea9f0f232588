import json
import math

import datasets
import pytest
from transformers import GPT2Config, GPT2LMHeadModel, GPT2Tokenizer

pytest.importorskip("prodigyopt")

from benchmarks.post_training import __main__ as command
from benchmarks.post_training import runs


def test_both_methods_get_linear_decays_best_rate_on_validation_data(tmp_path, monkeypatch):
    def pretend(run, folder):
        distance = abs(math.log10(run.rate / 0.03))
        scores = {"validation": {"loss": distance, "reward": -distance}, "test": {"loss": run.seed, "reward": run.rate}}
        return {**run.describe(), **scores, "cpu_seconds": 0}

    monkeypatch.setattr(command, "execute", pretend)
    monkeypatch.setattr(command, "prepare_process", lambda: None)
    for verb in ("run", "publish"):
        command.main([verb, "--output", str(tmp_path)])
    published = (tmp_path / "results.md").read_text()
    assert published.count("|  | tuned, 0.03 | rate × 30, 0.9 |") == 2
    assert "| `AutoDrop()` | 1.000 (0.000, 1.000, 2.000) | 1.000 (0.000, 1.000, 2.000) |" in published
    assert "| `AutoDrop()` | 0.030 (0.030, 0.030) | 0.900 (0.900, 0.900) |" in published


def write_gpt2(folder, texts):
    tokenizer = GPT2Tokenizer().train_new_from_iterator(texts, vocab_size=300)
    # GPT-2 has its end token last, and a new tokenizer has it first.
    bpe = json.loads(tokenizer.backend_tokenizer.to_str())["model"]
    tokens = {token: (index - 1) % len(tokenizer) for token, index in bpe["vocab"].items()}
    GPT2Tokenizer(tokens, [tuple(pair) for pair in bpe["merges"]]).save_pretrained(folder)
    config = GPT2Config(vocab_size=len(tokens), n_embd=16, n_layer=1, n_head=2, initializer_range=0.2)
    GPT2LMHeadModel(config).save_pretrained(folder)
    return str(folder)


@pytest.mark.parametrize("task", runs.TRAINERS)
def test_a_run_trains_through_trl_and_scores_both_splits(task, tmp_path, monkeypatch):
    texts = ["a wonderful film", "a bad film"] * 4
    monkeypatch.setattr(runs, "MODEL", write_gpt2(tmp_path / "model", [f" {text}" for text in texts]))
    monkeypatch.setattr(runs, "VOCABULARY", 264)
    rows = datasets.Dataset.from_dict({"text": texts, "label": [1, 0] * 4})
    (tmp_path / "sst2").mkdir()
    for split in ("train", "validation", "test"):
        rows.to_parquet(tmp_path / f"sst2/{split}.parquet")
    settings = runs.settings_of
    monkeypatch.setattr(runs, "settings_of", lambda *args: {**settings(*args), "max_steps": 2, "warmup_steps": 0})
    monkeypatch.setattr(runs, "_task_code", lambda task: task)
    result = runs.execute(runs.PostTrainingRun(task, "autodrop", 1e-2, 0), tmp_path)
    assert result["validation"] == result["test"]
    assert result["test"]["loss"] < 0.68 if task == "dpo" else math.isfinite(result["test"]["reward"])
