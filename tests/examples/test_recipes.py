"""The paper's recipes, in both scripts."""

import json
import math
import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
import torch
import torchvision
from classifier.data import batches
from classifier.data.images import Preparation
from classifier.data.splits import load_splits
from classifier.flags.arguments import DataArguments, parse_arguments
from classifier.model.building import build_model
from classifier.training import metrics
from example_data import ROOT, picture, write_image_folder, write_imagenet, write_parquet
from examples.warm_python import warm_python
from safetensors.torch import load_file
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torchvision import transforms

from autodrop import summarize

pytestmark = pytest.mark.usefixtures("image_example")
SCRIPTS = ["train", "train_accelerate"]
# Rate, Nesterov, weight decay, epochs, factor and the baseline's drops.
PAPER = {
    "cifar10-resnet18": (0.05, True, 5e-4, 200, 0.2, [60, 120, 160]),
    "cifar100-resnet34": (0.05, True, 5e-4, 200, 0.2, [60, 120, 160]),
    "cifar10-wrn28x10": (0.1, False, 5e-4, 200, 0.2, [60, 120, 160]),
    "cifar100-wrn40x10": (0.1, False, 5e-4, 200, 0.2, [60, 120, 160]),
    "imagenet-resnet18": (0.1, False, 1e-4, 105, 0.1, [30, 60, 90]),
}


@pytest.fixture
def parse(monkeypatch):
    def parse_flags(flags):
        monkeypatch.setattr(sys, "argv", ["train", "--use_cpu", *flags.split()])
        return parse_arguments()

    return parse_flags


@pytest.fixture
def run(monkeypatch, tmp_path):
    def run_script(script, flags, output="out"):
        """The groups' settings at each optimizer step."""
        steps = []
        hook = register_optimizer_step_pre_hook(
            lambda optimizer, *_: steps.append([dict(group) for group in optimizer.param_groups if group["params"]])
        )
        common = f"--use_cpu --report_to none --width 2 --output_dir {tmp_path / output}"
        monkeypatch.setattr(sys, "argv", [script, *common.split(), *flags.split()])
        with hook:
            import_module(script).main()
        return steps

    return run_script


def build(parse, recipe, classes):
    with torch.device("meta"):
        return build_model(parse(f"--recipe {recipe}")[1], list(map(str, range(classes))))


@pytest.mark.parametrize(
    ("recipe", "classes", "millions", "convolutions"),
    [
        ("cifar10-resnet18", 10, "11.17", 20),
        ("cifar100-resnet34", 100, "21.3", 36),
        ("cifar10-wrn28x10", 10, "36.5", 28),
        ("cifar100-wrn40x10", 100, "55.9", 40),
        ("imagenet-resnet18", 1000, "11.689512", 20),
    ],
)
def test_models_have_their_published_size(parse, recipe, classes, millions, convolutions):
    model = build(parse, recipe, classes)
    assert f"{model.num_parameters() / 1e6:.{len(millions) - 3}f}" == millions
    assert sum(isinstance(module, torch.nn.Conv2d) for module in model.modules()) == convolutions


@pytest.mark.parametrize("recipe", ["cifar10-resnet18", "cifar100-resnet34", "imagenet-resnet18"])
def test_resnets_compute_what_torchvisions_do(parse, recipe):
    reference = getattr(torchvision.models, recipe.split("-")[1])(num_classes=7)
    if recipe.startswith("cifar"):
        reference.conv1, reference.maxpool = torch.nn.Conv2d(3, 64, 3, 1, 1, bias=False), torch.nn.Identity()
    model = build_model(parse(f"--recipe {recipe}")[1], list("abcdefg"))

    def in_order(network):
        return sorted(network.named_parameters(), key=lambda pair: "shortcut" in pair[0] or "downsample" in pair[0])

    for (_, ours), (_, theirs) in zip(in_order(model), in_order(reference), strict=True):
        ours.data = theirs.data
    images = torch.randn(3, 3, 40, 40)
    with torch.no_grad():
        torch.testing.assert_close(model.train()(images).logits, reference(images), atol=1e-3, rtol=1e-3)


GRADIENTS_AGAINST_FLOAT64 = """
import copy, itertools, torch
from classifier.model.modeling import SmallResNet, SmallResNetConfig

torch.manual_seed(0)
images, labels = torch.randn(24, 3, 32, 32), torch.arange(24) % 2
for width, wide in itertools.product((1, 2, 3, 4, 7, 8, 9), (False, True)):
    single = SmallResNet(SmallResNetConfig(width, wide=wide))
    gradients = []
    for model in (copy.deepcopy(single).double(), single):
        model(images, labels).loss.backward()
        gradients.append(torch.cat([weight.grad.flatten() for weight in model.parameters()]))
    assert torch.dist(*gradients) < 0.02 * gradients[0].norm(), (width, wide)
"""


def test_narrow_networks_have_the_right_gradients_on_an_avx2_cpu():
    # A process of its own, since the instruction set is chosen once, and a wrong kernel corrupts memory.
    subprocess.run(
        [*warm_python(), "-c", GRADIENTS_AGAINST_FLOAT64],
        cwd=ROOT / "examples/image_classification",
        env={**os.environ, "ONEDNN_MAX_CPU_ISA": "AVX2"},
        check=True,
        timeout=600,
    )


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize("recipe", PAPER)
def test_each_recipe_trains_with_the_papers_optimizer(tmp_path, run, parse, script, recipe):
    rate, nesterov, decay, epochs, factor, drops = PAPER[recipe]
    if recipe.startswith("imagenet"):
        folder = write_imagenet(tmp_path / "data")
    else:
        folder = write_parquet(tmp_path / "data", label="fine_label" if "100" in recipe else "label")
    steps = run(script, f"--recipe {recipe} --dataset_name {folder} --max_steps 2 --max_eval_samples 4")
    keys = ("lr", "momentum", "nesterov", "weight_decay")
    assert [[tuple(map(g.get, keys)) for g in groups] for groups in steps] == [[(rate, 0.9, nesterov, decay)]] * 2
    settings = summarize(tmp_path / "out")["settings"]
    assert (settings["policy"], settings["factor"], settings["interval"]) == ("paper", factor, 1)
    scores = json.loads((tmp_path / "out/eval_results.json").read_text())
    assert math.isfinite(scores["eval_loss"]) and scores["eval_top5_error"] <= scores["eval_error"]
    _, model_args, _, args = parse(f"--recipe {recipe} --schedule step")
    assert (args.num_train_epochs, args.train_batch_size, args.max_grad_norm) == (epochs, 128, 0)
    assert (model_args.drop_epochs, model_args.use_autodrop) == (drops, False)


@pytest.mark.parametrize("script", SCRIPTS)
def test_step_baseline_drops_after_whole_epochs_also_when_resumed(tmp_path, run, script, said):
    flags = f"--recipe cifar10-resnet18 --schedule step --dataset_name {write_parquet(tmp_path / 'data')} --blocks 1"
    flags += " --global_batch_size 10 --gradient_accumulation_steps 2 --num_train_epochs 4 --drop_epochs 1 3"
    expected = [0.05] * 3 + [0.01] * 6 + [0.002] * 3
    assert [groups[0]["lr"] for groups in run(script, f"{flags} --save_total_limit 9")] == pytest.approx(expected)
    rest = run(script, f"{flags} --resume_from_checkpoint {tmp_path}/out/checkpoint-6", "rest")
    assert [groups[0]["lr"] for groups in rest] == pytest.approx(expected[6:])
    assert said() == []


def test_any_flag_overrides_a_recipe(parse, tmp_path, capsys):
    recipe = "--recipe imagenet-resnet18"
    data_args, _, _, args = parse(f"{recipe} --dataset_name {tmp_path} --per_device_train_batch 4 --eval_steps 7")
    assert (data_args.streaming, args.train_batch_size, args.eval_strategy, args.eval_steps) == (False, 4, "steps", 7)
    assert "the global batch is 4, and that of imagenet-resnet18 is 128" in capsys.readouterr().err
    assert parse(recipe)[0].streaming
    assert parse(f"{recipe} --gradient_accumulation_steps 4")[3].train_batch_size == 32
    assert not parse(f"{recipe} --do_eval false")[3].do_eval
    assert parse(f"{recipe} --schedule step --lr_scheduler_type cosine")[1].drop_epochs == []
    assert parse(f"{recipe} --use_autodrop false")[1].drop_epochs == [30, 60, 90]
    for switch in ("--schedule auto", "--policy auto"):
        assert (parse(f"{recipe} {switch}")[2].policy, parse(f"{recipe} {switch}")[2].factor) == ("auto", None)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--schedule step", "needs --recipe or --drop_epochs"),
        ("--drop_epochs 3 --use_autodrop false", "needs --factor"),
        ("--recipe cifar10-resnet18 --drop_epochs 3", "would replace --drop_epochs"),
        ("--global_batch_size 8 --per_device_train_batch_size 4", "not both"),
        ("--global_batch_size 2 --gradient_accumulation_steps 3", "at least 3"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(parse, flags, cause):
    with pytest.raises(SystemExit, match=cause):
        parse(flags)


def test_imagenet_is_read_from_its_usual_folders(tmp_path, run):
    for split in ("train", "val"):
        write_image_folder(tmp_path / "data" / split)
    run("train", f"--recipe imagenet-resnet18 --dataset_name {tmp_path}/data --streaming --num_train_epochs 1")
    scores = json.loads((tmp_path / "out/eval_results.json").read_text())
    assert scores["eval_runtime"] * scores["eval_samples_per_second"] == pytest.approx(28, abs=0.5)
    assert json.loads((tmp_path / "out/preprocessor_config.json").read_text())["size"] == {"shortest_edge": 256}


def test_accumulation_does_not_scale_the_stock_resnets_loss(tmp_path, run):
    flags = f"--recipe imagenet-resnet18 --dataset_name {write_imagenet(tmp_path / 'data')} --image_size 32"
    run("train", f"{flags} --global_batch_size 20 --gradient_accumulation_steps 4 --max_steps 1")
    loss = json.loads((tmp_path / "out/train_results.json").read_text())["train_loss"]
    assert loss == pytest.approx(math.log(8), rel=0.3)


@pytest.mark.parametrize("parts", [3, 5, 7, 48])
def test_global_batch_is_128_on_any_number_of_devices(parts):
    rows = list(batches.with_fillers(range(50_000), batches.uneven_shares(128, parts)))
    size = math.ceil(128 / parts) * parts
    steps = [[row for row, is_filler in rows[n : n + size] if not is_filler] for n in range(0, len(rows), size)]
    assert [len(step) for step in steps] == [128] * 390 + [80]
    assert [row for step in steps for row in step] == list(range(50_000))


@pytest.mark.parametrize("augment", [True, False])
@pytest.mark.parametrize(("style", "size"), [("cifar", 32), ("imagenet", 224)])
def test_augmentation_is_torchvisions(style, size, augment):
    steps = {
        ("cifar", True): [transforms.RandomCrop(32, padding=4), transforms.RandomHorizontalFlip()],
        ("cifar", False): [],
        ("imagenet", True): [transforms.RandomResizedCrop(224), transforms.RandomHorizontalFlip()],
        ("imagenet", False): [transforms.Resize(256), transforms.CenterCrop(224)],
    }[style, augment]
    statistics = {
        "cifar": np.array([[125.3, 123.0, 113.9], [63.0, 62.1, 66.7]]) / 255,
        "imagenet": [[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]],
    }[style]
    reference = transforms.Compose([*steps, transforms.ToTensor(), transforms.Normalize(*statistics)])
    preparation = Preparation(style, size)
    for seed in range(8):
        image = picture(0, seed, (32, 32) if style == "cifar" else (90, 70))
        torch.manual_seed(seed)
        ours = preparation.inputs(np.stack([preparation.square(image, augment=augment)]), augment=augment)
        torch.manual_seed(seed)
        assert torch.equal(ours[0], reference(image))


def test_top_5_counts_the_five_best_classes():
    scores = metrics.score(metrics.load_metric(), np.tile(np.arange(8.0), (4, 1)), np.array([7, 3, 2, 6]))
    assert (scores["error"], scores["top5_error"]) == (0.75, 0.25)


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_stream_has_epochs_and_resumes_exactly(tmp_path, run, script):
    flags = f"--recipe imagenet-resnet18 --streaming --dataset_name {write_imagenet(tmp_path / 'data')}"
    flags += " --image_size 16 --global_batch_size 6 --num_train_epochs 3 --save_steps 6 --eval_strategy no"
    flags += " --dataloader_num_workers 2" if script == "train" else ""
    assert len(run(script, flags)) == 3 * math.ceil(20 / 6)
    run(script, f"{flags} --resume_from_checkpoint {tmp_path}/out/checkpoint-6", "rest")
    whole, rest = (load_file(tmp_path / name / "model.safetensors") for name in ("out", "rest"))
    assert all(torch.equal(whole[name], rest[name]) for name in whole)
    assert summarize(tmp_path / "out")["settings"]["interval"] == 4


def test_a_stream_gives_each_row_once_in_a_new_order_each_epoch(tmp_path):
    folder = str(write_imagenet(tmp_path / "data"))
    splits, stored = (load_splits(DataArguments(folder, streaming=on), 0) for on in (True, False))
    first = [row["labels"] for row in splits.train]
    splits.train.set_epoch(1)
    second = [row["labels"] for row in splits.train]
    assert first != second and sorted(first) == sorted(second) == sorted(stored.train.labels)
    assert all(torch.equal(a["pixel_values"], b["pixel_values"]) for a, b in zip(splits.eval, stored.eval, strict=True))
