"""The two fine-tuning examples, on tiny models of the same kinds."""

import json
import sys

import pytest
import torch
from example_data import picture, write_image_folder, write_image_model, write_language_model, write_parquet, write_text
from safetensors.torch import load_file
from transformers import pipeline

from autodrop import summarize
from examples import finetune_image, lora_sft

pytestmark = pytest.mark.usefixtures("image_example")


def run(example, model, data, flags, folder, monkeypatch, last_event="drop"):
    paths = f"--model_name_or_path {model} --dataset_name {data} --output_dir {folder}"
    monkeypatch.setattr(sys, "argv", f"example {paths} --use_cpu --report_to none --max_steps 30 {flags}".split())
    example.main()
    events = [decision["event"] for decision in summarize(folder)["decisions"]]
    assert "drop" in events
    assert events[-1] == last_event
    return json.loads((folder / "eval_results.json").read_text())


@pytest.mark.parametrize("kind", ["parquet", "images"])
def test_image_model_gets_a_new_head_and_learns(tmp_path, monkeypatch, capsys, kind):
    model, data = write_image_model(tmp_path / "model"), tmp_path / "data"
    if kind == "parquet":
        write_parquet(data, splits=("train", "validation", "test"))
    else:
        for split in ("Train", "Val", "Test"):
            write_image_folder(data / split)
    scores = run(finetune_image, model, data, "--learning_rate 1e-2 --image_size 28", tmp_path / "out", monkeypatch)
    assert scores["eval_accuracy"] == 1
    size = 24 if kind == "parquet" else 28
    assert f"train ({size} images), test ({size} images), validation (not used)" in capsys.readouterr().out
    classify = pipeline("image-classification", model=str(tmp_path / "out"))
    assert [classify(picture(label, 99))[0]["label"] for label in (0, 1)] == ["dark", "light"]


def test_lora_lowers_the_loss_and_saves_its_adapter(tmp_path, monkeypatch):
    model, data = write_language_model(tmp_path / "model"), write_text(tmp_path / "data")
    scores = run(lora_sft, model, data, "--learning_rate 2e-2", tmp_path / "out", monkeypatch)
    assert scores["eval_loss"] < scores["eval_loss_before"] - 0.02
    adapter = load_file(tmp_path / "out/adapter_model.safetensors")
    assert all("lora" in name and torch.any(weights != 0) for name, weights in adapter.items())


@pytest.mark.parametrize("example", [lora_sft, finetune_image])
def test_too_low_a_rate_is_raised_and_the_verdict_comes_last(tmp_path, monkeypatch, capsys, example):
    writers = (write_language_model, write_text) if example is lora_sft else (write_image_model, write_parquet)
    model, data = (write(tmp_path / write.__name__) for write in writers)
    flags = "--learning_rate 1e-5 --max_steps 100" + " --image_size 28" * (example is finetune_image)
    run(example, model, data, flags, tmp_path / "out", monkeypatch)
    assert capsys.readouterr().out.splitlines()[-4].startswith("  You gave the rate 1e-05, and the run used")


def test_a_policy_with_no_search_needs_no_further_flag(tmp_path, monkeypatch):
    model, data = write_language_model(tmp_path / "model"), write_text(tmp_path / "data")
    run(
        lora_sft,
        model,
        data,
        "--policy paper --interval 2 --threshold 180 --delay 2 --learning_rate 1e-2",
        tmp_path / "out",
        monkeypatch,
        last_event="saturated",
    )
    assert not summarize(tmp_path / "out")["settings"]["find_lr"]
