import math

import datasets
import pytest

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


@pytest.mark.parametrize("task", runs.TRAINERS)
def test_a_run_trains_the_real_model_and_scores_both_splits(task, tmp_path, monkeypatch):
    rows = datasets.Dataset.from_dict({"text": ["a wonderful film", "a bad film"] * 4, "label": [1, 0] * 4})
    (tmp_path / "sst2").mkdir()
    for split in ("train", "validation", "test"):
        rows.to_parquet(tmp_path / f"sst2/{split}.parquet")
    settings = runs.settings_of
    monkeypatch.setattr(runs, "settings_of", lambda *args: {**settings(*args), "max_steps": 2, "warmup_steps": 0})
    monkeypatch.setattr(runs, "_task_code", lambda task: task)
    result = runs.execute(runs.PostTrainingRun(task, "autodrop", 1e-2, 0), tmp_path)
    assert result["validation"] == result["test"]
    assert result["test"]["loss"] < 0.68 if task == "dpo" else math.isfinite(result["test"]["reward"])
