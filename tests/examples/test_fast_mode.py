"""`--fast` on a CPU. tests/devices has its graph."""

import sys
from collections import Counter
from importlib import import_module

import pytest
import torch
from classifier.data.on_device import DeviceImages
from classifier.data.splits import load_splits
from classifier.flags.arguments import DataArguments
from classifier.model.modeling import SmallResNet, SmallResNetConfig
from classifier.training.passes import Passes
from example_data import picture, write_parquet
from safetensors.torch import load_file
from torch.utils.data import DataLoader
from torchvision.transforms import functional

pytestmark = pytest.mark.usefixtures("image_example")
SIDE, MARGIN, ROWS = 8, 1, 24


@pytest.fixture
def data(tmp_path):
    return write_parquet(tmp_path / "data")


@pytest.fixture
def run(monkeypatch, tmp_path, data):
    def run_script(flags, output="out", script="train"):
        common = f"--recipe cifar10-resnet18 --dataset_name {data} --output_dir {tmp_path / output} --use_cpu"
        common += f" --report_to none --width 8 --blocks 1 --image_size {SIDE}"
        monkeypatch.setattr(sys, "argv", [script, *common.split(), *flags.split()])
        import_module(script).main()
        return load_file(tmp_path / output / "model.safetensors")

    return run_script


def read(images):
    batches = list(DataLoader(images, 10, collate_fn=dict))
    assert [len(batch["labels"]) for batch in batches] == [10, 10, 4]
    return [pair for batch in batches for pair in zip(batch["pixel_values"], batch["labels"].tolist(), strict=True)]


def by_torchvision(row, top, left, is_flipped):
    image = functional.crop(functional.pad(picture(row % 2, row), MARGIN), top, left, SIDE, SIDE)
    pixels = functional.to_tensor(functional.hflip(image) if is_flipped else image)
    return functional.normalize(pixels, *(torch.tensor([[125.3, 123.0, 113.9], [63.0, 62.1, 66.7]], dtype=float) / 255))


def test_each_epoch_has_each_image_once_with_torchvisions_crops_and_flips(data):
    splits = load_splits(DataArguments(str(data), image_size=SIDE), seed=0)
    train, evaluation = (DeviceImages(part, "cpu", torch.channels_last) for part in (splits.train, splits.eval))
    ways = [(top, left, is_flipped) for top in range(3) for left in range(3) for is_flipped in (False, True)]
    known = {by_torchvision(row, *way).numpy().tobytes(): (row, way) for row in range(ROWS) for way in ways}

    def recognised(images):
        found = [(*known[pixels.numpy().tobytes()], label) for pixels, label in read(images)]
        assert all(label == row % 2 for row, _, label in found)
        return [row for row, *_ in found], [way for _, way, _ in found]

    assert recognised(evaluation) == (list(range(ROWS)), [(MARGIN, MARGIN, False)] * ROWS)
    orders, counts = set(), Counter()
    for epoch in range(75):
        train.set_epoch(epoch)
        order, used = recognised(train)
        assert sorted(order) == list(range(ROWS)) and len(set(used)) > 1
        orders.add(tuple(order))
        counts.update(used)
    assert len(orders) == 75
    assert [counts[way] for way in ways] == pytest.approx([100] * len(ways), abs=35)


def test_on_the_same_images_it_takes_the_steps_of_the_usual_mode(run, monkeypatch):
    """One batch holds all images, so their order does not count, and neither mode augments them."""
    monkeypatch.setattr("classifier.data.images.Seeded.seed", property(lambda _: None, lambda *_: None), raising=False)
    flags = "--num_train_epochs 4 --schedule step --drop_epochs 2"
    torch.testing.assert_close(run(f"{flags} --fast", "fast"), run(flags, "usual"), atol=1e-4, rtol=1e-3)


def test_it_resumes_exactly_in_the_middle_of_an_epoch_and_of_an_average(run, tmp_path):
    flags = "--fast --global_batch_size 10 --num_train_epochs 6 --save_steps 10 --threshold 180 --delay 3"
    whole = run(flags)
    rest = run(f"{flags} --resume_from_checkpoint {tmp_path}/out/checkpoint-10", "rest")
    torch.testing.assert_close(rest, whole, atol=0, rtol=0)


def test_the_forward_pass_compiles_as_one_graph():
    passes = Passes(SmallResNet(SmallResNetConfig(2, [1])), bf16=False)
    batch = {"pixel_values": torch.randn(4, 3, SIDE, SIDE), "labels": torch.tensor([0, 1, 1, 0])}
    assert torch.compile(passes.forward, fullgraph=True, backend="eager")(batch) == passes(batch)


@pytest.mark.parametrize(
    "flag",
    ["--gradient_accumulation_steps 2", "--label_smoothing_factor 0.1", "--streaming", "--augmentation imagenet"],
)
def test_what_it_cannot_do_is_refused(run, flag):
    with pytest.raises(SystemExit, match=f"--fast does not go with {flag.split()[0]}"):
        run(f"--fast {flag}")


@pytest.mark.skipif(torch.accelerator.is_available(), reason="needs a machine with no GPU")
def test_it_does_not_take_days_on_a_cpu_unasked(run):
    with pytest.raises(SystemExit, match="sees none"):
        run("--fast --use_cpu false")


def test_the_other_script_refuses_it(run):
    with pytest.raises(SystemExit, match=r"only train\.py"):
        run("--fast", script="train_accelerate")
