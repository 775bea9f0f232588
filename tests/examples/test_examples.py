import importlib
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from classifier.data.errors import DataError
from classifier.data.splits import load_splits
from classifier.flags.arguments import DataArguments
from example_data import ROOT, write_image_folder, write_parquet
from examples.warm_python import warm_python
from PIL import Image
from safetensors.torch import load_file

from autodrop import plot, summarize

SCRIPTS = ["train", "train_accelerate"]
pytestmark = pytest.mark.usefixtures("image_example")
CIFAR10 = Path(os.environ.get("CIFAR10_DIR", "no such folder"))


def load(folder, **options):
    return load_splits(DataArguments(str(folder), **options), seed=0)


@pytest.fixture
def run(monkeypatch, tmp_path):
    def run_script(script, folder, flags="", output="out"):
        common = "--use_cpu --report_to none --width 4 --image_size 8 --per_device_train_batch_size 4 --max_steps 30"
        paths = ["--dataset_name", str(folder), "--output_dir", str(tmp_path / output)]
        monkeypatch.setattr(sys, "argv", [script, *paths, *common.split(), *flags.split()])
        importlib.import_module(script).main()
        return json.loads((tmp_path / output / "eval_results.json").read_text())

    return run_script


@pytest.mark.parametrize("script", SCRIPTS)
def test_learns_from_an_image_folder_of_mixed_modes_and_sizes(tmp_path, run, script, said, capsys):
    folder = write_image_folder(tmp_path / "my images")
    metrics = run(script, folder, "--max_steps 60 --train_val_split 0.3")
    assert metrics["eval_error"] <= 0.25
    assert "train (19 images), held out of train (9 images)\nClasses (2): dark, light\n" in capsys.readouterr().out
    assert any("the rate drops" in line for line in said())
    assert json.loads((tmp_path / "out/config.json").read_text())["id2label"] == {"0": "dark", "1": "light"}
    again = run(script, folder, f"--train_val_split 0.3 --do_train false --model_name_or_path {tmp_path}/out", "again")
    assert again["eval_loss"] == pytest.approx(metrics["eval_loss"])


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize("flags", ["--gradient_accumulation_steps 2", "--keep_schedule --lr_scheduler_type cosine"])
def test_resumes_exactly_in_the_middle_of_a_later_epoch(tmp_path, run, script, flags):
    folder, flags = write_parquet(tmp_path / "data"), f"{flags} --warmup_steps 2 --save_steps 20"
    run(script, folder, flags)
    run(script, folder, f"{flags} --resume_from_checkpoint {tmp_path}/out/checkpoint-20", "rest")
    whole, rest = (load_file(tmp_path / name / "model.safetensors") for name in ("out", "rest"))
    assert all(torch.equal(whole[name], rest[name]) for name in whole)


@pytest.mark.parametrize(("script", "log"), [("train", "trainer_state.json"), ("train_accelerate", "loop_state.json")])
def test_baseline_is_linear_decay(tmp_path, run, script, log, said):
    run(script, write_parquet(tmp_path / "data"), "--use_autodrop false --logging_steps 1 --learning_rate 0.03")
    history = json.loads((tmp_path / "out" / log).read_text())["log_history"]
    assert [e["learning_rate"] for e in history if "loss" in e] == pytest.approx([0.001 * n for n in range(30, 0, -1)])
    assert said() == []


def test_own_loop_is_shown_and_not_confused_with_an_earlier_run_in_its_folder(tmp_path, run):
    folder, places = write_parquet(tmp_path / "data"), [tmp_path / "out", tmp_path / "out/loop_state.json"]
    run("train_accelerate", folder, "--logging_steps 5")
    assert [summarize(place)["decisions"][-1]["event"] for place in places] == ["drop"] * 2
    assert [len(panel.lines[0].get_xdata()) for panel in plot(places[0]).axes[:3:2]] == [6, 1]
    run("train_accelerate", folder, "--logging_steps 5 --use_autodrop false")
    assert [summarize(place)["uses_autodrop"] for place in places] == [False] * 2


def test_own_loop_ends_at_a_time_limit_with_a_checkpoint_and_stays_so(tmp_path, run):
    folder, flags = write_parquet(tmp_path / "data"), "--time_limit 0.001s --save_strategy no"
    for resume in ("", f"--resume_from_checkpoint {tmp_path}/out/checkpoint-1"):
        run("train_accelerate", folder, f"{flags} {resume}")
        assert json.loads((tmp_path / "out/loop_state.json").read_text())["step"] == 1


def test_own_loop_saves_the_running_average(tmp_path, run):
    run("train_accelerate", write_parquet(tmp_path / "data"), "--keep_average --save_steps 30")
    final, trained = (load_file(tmp_path / name / "model.safetensors") for name in ("out", "out/checkpoint-30"))
    assert not any(torch.equal(final[name], trained[name]) for name in final if name.endswith("weight"))


def test_own_loop_names_the_flags_that_it_ignores(tmp_path, run, capsys):
    run("train_accelerate", write_parquet(tmp_path / "data"), "--max_steps 1 --label_smoothing_factor 0.1")
    assert "only train.py acts on --label_smoothing_factor\n" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("layout", "names"),
    [
        ({"label": "fine_label", "coarse_label": [0] * 24}, ["dark", "light"]),
        ({"image": "photo", "label": "species"}, ["dark", "light"]),
        ({"classes": ("cat", "dog"), "splits": ["train"]}, ["cat", "dog"]),
        ({"classes": (3, 10)}, ["3", "10"]),
    ],
)
def test_columns_and_classes_are_found(tmp_path, layout, names):
    splits = load(write_parquet(tmp_path / "data", **layout))
    assert splits.class_names == names
    assert all((row["pixel_values"].mean() > 0) == row["labels"] for row in splits.eval)


def test_named_columns_win_over_others_of_the_usual_names(tmp_path):
    folder = write_parquet(tmp_path / "data", label="kind", image="photo", row=[0] * 24, labels=[5] * 24)
    assert load(folder, label_column_name="kind").class_names == ["dark", "light"]


def test_data_that_cannot_be_used_gets_its_cause(tmp_path):
    (tmp_path / "empty").mkdir()
    for folder, options, cause in [
        (tmp_path / "typo", {}, "typo is not a folder"),
        (tmp_path / "empty", {}, "cannot load .*empty"),
        (write_parquet(tmp_path / "a", splits=["test"]), {}, "no train split"),
        (write_parquet(tmp_path / "b", label="y", classes=(0, 1)), {}, "img, y; name one with --label_column_name"),
        (write_parquet(tmp_path / "c"), {"image_column_name": "photo"}, "no column 'photo'"),
        (write_parquet(tmp_path / "d", classes=(0, None)), {}, "no label"),
    ]:
        with pytest.raises(DataError, match=cause):
            load(folder, **options)


@pytest.mark.parametrize("script", SCRIPTS)
def test_unreadable_image_is_named(tmp_path, run, script):
    path = write_image_folder(tmp_path / "data") / "light/3.png"
    path.write_bytes(path.read_bytes()[:80])
    with pytest.raises(DataError, match=r"cannot read the image .*light/3\.png"):
        run(script, tmp_path / "data")


def test_deep_grey_and_transparent_pixels_keep_their_look():
    def first_pixel(image, **options):
        image.save(file := io.BytesIO(), "png", **options)
        return (
            importlib.import_module("classifier.data.images")
            .decode({"path": None, "bytes": file.getvalue()}, 0)
            .getpixel((0, 0))
        )

    assert first_pixel(Image.fromarray(np.full((2, 2), 100 * 257, np.uint16))) == (100, 100, 100)
    assert first_pixel(Image.new("RGBA", (2, 2), (9, 9, 9, 0))) == (255, 255, 255)
    assert first_pixel(Image.new("P", (2, 2), 0), transparency=0) == (255, 255, 255)


def test_augmentation_changes_with_the_epoch_only(tmp_path):
    images = load(write_parquet(tmp_path / "data")).train
    loader = torch.utils.data.DataLoader(images, len(images), num_workers=1, persistent_workers=True)
    first = next(iter(loader))["pixel_values"]
    assert torch.equal(next(iter(loader))["pixel_values"], first)
    images.set_epoch(1)
    assert not torch.equal(next(iter(loader))["pixel_values"], first)


@pytest.mark.skipif(not CIFAR10.is_dir(), reason="set CIFAR10_DIR to a local copy of CIFAR-10")
def test_real_cifar10_loads_with_the_published_statistics():
    splits = load(CIFAR10, max_eval_samples=2000)
    assert (len(splits.train), len(splits.class_names)) == (50_000, 10)
    pixels = torch.stack([row["pixel_values"] for row in splits.eval.__getitems__(list(range(2000)))])
    assert (pixels.mean().item(), pixels.std().item()) == pytest.approx((0, 1), abs=0.05)


def test_demo_makes_its_point_on_one_screen(tmp_path):
    command = [*warm_python(), ROOT / "examples/demo.py", "--output_dir", tmp_path]
    process = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    lines = process.stdout.splitlines()
    assert process.returncode == 0, process.stdout
    assert len(lines) <= 25 and "{" not in process.stdout
    assert "You gave the rate 0.9, and the run used" in process.stdout
    good, high, low, accident = (re.findall(r"(\d\.\d{3}(?= \()|NaN(?=  ))", line) for line in lines[-18:-14])
    best = float(good[0])
    assert max(float(ours) for _, ours in (good, high, low, accident)) < 1.3 * best
    assert min(float(high[0]), float(low[0])) > 5 * best and accident[0] == "NaN"
    assert lines[-18].endswith("used 0.03") and ["went back" in line for line in lines[-18:-14]] == [0, 0, 0, 1]
    assert 0.01 <= float(re.search(r"Pass the rate (\S+)\. ", process.stdout)[1]) <= 0.05
    assert lines[-1] == f"Plots: {tmp_path / 'autodrop.png'} and {tmp_path / 'found.png'}"
    with Image.open(tmp_path / "autodrop.png") as image:
        assert len(image.getcolors(10**6)) > 50
