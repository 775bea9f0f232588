"""`--push_to_hub` and streaming, against a stand-in for the Hub."""

import json
import os
import subprocess
import sys

import hub_server
import pytest
import torch
from classifier.data.images import Preparation
from classifier.flags.arguments import ModelArguments
from classifier.model.building import build_model
from example_data import EXAMPLE, picture, write_imagenet, write_parquet
from examples.warm_python import warm_python
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt

from autodrop import summarize

pytestmark = pytest.mark.usefixtures("image_example")
TRAIN = """
import importlib, json, sys
import datasets
from classifier import failures
from accelerate.state import AcceleratorState
datasets.config.USE_PARQUET_EXPORT = False  # which would ask another host
datasets.config.SLEEP_TIME_ON_THREADS_SHUTDOWN = 0
for sys.argv in json.loads(sys.argv[1]):
    with failures.exit_on_known_errors():
        importlib.import_module(sys.argv[0]).main()
    AcceleratorState._reset_state(reset_partial_state=True)
"""
CLASSIFY = """
import json, sys
from transformers import pipeline
for folder in sys.argv[1:]:
    trust = {} if "imagenet" in folder else {"trust_remote_code": True}
    scores = pipeline("image-classification", model=folder, top_k=8, **trust)("picture.png")
    print(json.dumps({score["label"]: score["score"] for score in scores}))
"""
DATA_CARD = """---
configs:
- config_name: default
  data_files:
  - {split: train, path: data/train-*}
  - {split: validation, path: data/validation-*}
  - {split: test, path: data/test*}
dataset_info:
  splits:
  - {name: train, num_examples: 20, num_bytes: 1}
  - {name: validation, num_examples: 10, num_bytes: 1}
  - {name: test, num_examples: 10, num_bytes: 1}
---
"""


def test_pushed_models_load_in_a_pipeline_and_have_their_card(tmp_path):
    imagenet, local = write_imagenet(tmp_path / "imagenet"), write_parquet(tmp_path / "<b>my_*data*")
    (imagenet / "README.md").write_text(DATA_CARD)
    common = "--use_cpu --report_to none --width 4 --max_steps 20 --global_batch_size 8 --schedule auto --push_to_hub"
    runs = {
        "wide": f"train --recipe cifar10-wrn28x10 --blocks 1 --dataset_name {local} --save_steps 10",
        "loop": f"train_accelerate --recipe cifar10-resnet18 --blocks 1 --dataset_name {local}",
        "imagenet": "train --recipe imagenet-resnet18 --image_size 28 --save_strategy no --eval_strategy no",
    }
    commands = [f"{flags} {common} --output_dir {name}".split() for name, flags in runs.items()]
    commands.append([*commands[1], "--hub_token", "wrong", "--output_dir", "refused"])
    environment = {**os.environ, "HF_HOME": str(tmp_path / "home"), "HF_HUB_DISABLE_TELEMETRY": "1"}

    with hub_server.serve(tmp_path / "hub", imagenet) as endpoint:
        online = {"HF_ENDPOINT": endpoint, "HF_HUB_OFFLINE": "0", "HF_TOKEN": hub_server.TOKEN}
        online |= {"HF_HUB_DISABLE_XET": "1", "HF_UPDATE_DOWNLOAD_COUNTS": "0"}
        online["PYTHONPATH"] = os.pathsep.join(filter(None, [str(EXAMPLE), os.environ.get("PYTHONPATH")]))
        # A new interpreter, since the Hub's address is read on import.
        command = [sys.executable, "-c", TRAIN, json.dumps(commands)]
        process = subprocess.run(command, cwd=tmp_path, env=environment | online, capture_output=True, text=True)
    assert "error: a request to the Hub failed" in process.stderr.splitlines()[-1], process.stderr[-3000:]
    assert "Invalid token" in process.stderr.splitlines()[-1]
    assert not list(tmp_path.glob("refused/checkpoint-*"))
    assert not list(tmp_path.glob("home/datasets/**/*imagenet*.arrow"))

    uploaded = [tmp_path / "hub/user" / name for name in runs]
    for name, folder in zip(runs, uploaded, strict=True):
        assert (folder / "model.safetensors").read_bytes() == (tmp_path / name / "model.safetensors").read_bytes()
        assert (folder / "autodrop.png").read_bytes().startswith(b"\x89PNG")
        assert not list(folder.glob("checkpoint-*"))
        card = ModelCard.load(folder / "README.md")
        assert (card.data.pipeline_tag, card.data.tags) == ("image-classification", ["autodrop"])
        assert card.data.datasets == (["ILSVRC/imagenet-1k"] if name == "imagenet" else None)
        page = MarkdownIt().enable("table").render(card.text)
        assert "<td>policy</td>\n<td>auto</td>" in page and '<img src="autodrop.png"' in page and "top-1 error" in page
        assert f"<td>{summarize(folder)['decisions'][-1]['reason']}</td>" in page
        assert name == "imagenet" or "classes of &lt;b&gt;my_*data*." in page
        assert str(tmp_path) not in str(card)

    (image := picture(1, 0, (40, 56))).save(tmp_path / "picture.png")
    command = [*warm_python(), "-c", CLASSIFY, *uploaded]
    process = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr[-3000:]
    answers = [json.loads(line) for line in process.stdout.splitlines() if line.startswith("{")]
    for folder, answer in zip(uploaded, answers, strict=True):
        names = list(json.loads((folder / "config.json").read_text())["id2label"].values())
        model_args = ModelArguments(model_name_or_path=str(folder))
        model = build_model(model_args, names)
        preparation = Preparation(*(("imagenet", 28) if len(names) == 8 else ("cifar", 32)))
        inputs = preparation.inputs(preparation.square(image, augment=False)[None].copy(), augment=False)
        with torch.no_grad():
            expected = dict(zip(names, model(inputs).logits[0].softmax(0).tolist(), strict=True))
        assert answer == pytest.approx(expected, abs=0.01)
