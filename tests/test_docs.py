"""Runs every code block of the README and the docs, but for the recipes, which have a file of their own.

Python blocks find the objects that their page assumes. A shell block runs in bash, which records each command; those
then run here, cut down to a few steps on local data.
"""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from contextlib import nullcontext
from importlib.metadata import metadata

import pytest
import torch
import transformers
from accelerate import Accelerator
from accelerate.commands.launch import launch_command_parser
from accelerate.state import AcceleratorState
from examples.example_data import ROOT, write_image_model, write_language_model, write_parquet, write_text
from helpers import Regressor, make_trainer, rows
from markdown_it import MarkdownIt
from torch.distributed.run import get_args_parser as torchrun_parser
from transformers.utils import ModelOutput

from autodrop import AutoDrop, summarize
from autodrop.cli import main as autodrop_command

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(page for part in ("docs", "examples", "benchmarks", "tests") for page in ROOT.glob(f"{part}/**/*.md")),
]
BLOCKS = [
    pytest.param(token.info, token.content, id=f"{page.relative_to(ROOT)}:{token.map[0] + 1}")
    for page in PAGES
    for token in MarkdownIt().parse(page.read_text(encoding="utf-8"))
    if token.type == "fence" and token.info and page.name != "recipes.md"
]
QUICK = "--use_cpu --report_to none --max_steps 2 --warmup_steps 0"


class Model(Regressor):
    def forward(self, x, labels):
        return ModelOutput(super().forward(x, labels))


@pytest.fixture(scope="module")
def earlier_runs(tmp_path_factory):
    """What the pages take to be there from the commands before."""
    folder = tmp_path_factory.mktemp("earlier")
    for name, callbacks in {"demo": [AutoDrop], "autodrop": [AutoDrop], "linear": []}.items():
        trainer = make_trainer(folder / "runs" / name, callbacks, eval_strategy="steps", eval_steps=10)
        trainer.train()
        trainer.save_state()
    (folder / "schedule.json").write_text(json.dumps(summarize(folder / "runs/demo")))
    return folder


def run_python(code, monkeypatch):
    model = Model()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    monkeypatch.setattr(sys, "argv", ["train.py", *QUICK.split()])
    names = {
        **{name: getattr(transformers, name) for name in ("Trainer", "TrainingArguments", "HfArgumentParser")},
        **{
            name: getattr(sys.modules["autodrop"], name)
            for name in ("AutoDrop", "AutoDropConfig", "AutoDropController")
        },
        "args": transformers.TrainingArguments("out", max_steps=5, use_cpu=True, report_to="none"),
        "accelerator": Accelerator(cpu=True),
        "model": model,
        "optimizer": optimizer,
        "scheduler": torch.optim.lr_scheduler.StepLR(optimizer, 2) if "scheduler=" in code else None,
        "data": rows(),
        "loader": torch.utils.data.DataLoader(rows(), 4),
        "torch": torch,
    }
    exec(code, names)


def record_commands(code, folder):
    """The folder and the words of each command, as bash expands them."""
    tools = ("python", "pip", "make", "accelerate", "torchrun", "autodrop")
    note = """note() { printf '%s\\0' "$PWD" "$@" >"$(mktemp -p "$NOTES")"; }\n"""
    script = note + "".join(f'{tool}() {{ note {tool} "$@"; }}\n' for tool in tools) + code + "wait"
    (folder / "notes").mkdir()
    subprocess.run(["bash", "-euc", script], check=True, env={**os.environ, "NOTES": str(folder / "notes")})
    return [path.read_text().split("\0")[:-1] for path in (folder / "notes").iterdir()]


def run_script(target, flags, folder, monkeypatch):
    def data(write):
        return folder / write.__name__ if (folder / write.__name__).exists() else write(folder / write.__name__)

    if target.endswith("train.py"):
        small = f"{QUICK} --dataset_name {data(write_parquet)} --width 2"
    elif target.endswith("finetune_image.py"):
        small = f"{QUICK} --dataset_name {data(write_parquet)} --model_name_or_path {data(write_image_model)}"
    elif target.endswith("lora_sft.py"):
        small = f"{QUICK} --dataset_name {data(write_text)} --model_name_or_path {data(write_language_model)}"
    elif target.endswith("noisy_quadratic.py"):
        small = "--steps 100"
    else:
        # The benchmarks' own tests train. Here they parse their flags, and report.
        small = "--report" if target == "benchmarks.paper" else "--minutes 0" if flags[:1] == ["run"] else ""
        small = "--runs 0" if target.endswith(".calm") else small
    # test_hub.py uploads.
    small += " --push_to_hub false" if "--push_to_hub" in flags else ""
    monkeypatch.setattr(sys, "argv", [target, *flags, *small.split()])
    AcceleratorState._reset_state(reset_partial_state=True)
    (runpy.run_path if target.endswith(".py") else runpy.run_module)(target, run_name="__main__")


def check_autodrop_run(tool, words, monkeypatch):
    """As far as the start of the program, which the tests in cli/ run."""
    if tool != "autodrop":
        parser = launch_command_parser() if tool == "accelerate" else torchrun_parser()
        launch = parser.parse_args(words[tool == "accelerate" :])
        assert (launch.module, launch.training_script) == (True, "autodrop")
        words = launch.training_script_args
    started = []
    for starter in ("run_module", "run_script"):
        monkeypatch.setattr(f"autodrop.cli.run.{starter}", lambda program, *_: started.append(program))
    with pytest.raises(SystemExit, match="never called train") if words[0] == "find" else nullcontext():
        autodrop_command(words)
    assert re.fullmatch(r"train\.py|trl\.scripts\.sft|llamafactory\.\w+", *started)


def run_shell(code, folder, monkeypatch):
    commands = record_commands(code, folder)
    assert commands
    for directory, tool, *words in commands:
        monkeypatch.chdir(directory)
        if tool == "pip":
            extras = re.fullmatch(r"install \.(?:\[(.+)\])?", " ".join(words))[1]
            assert set(extras.split(",") if extras else ()) <= set(metadata("autodrop").get_all("Provides-Extra"))
        elif tool == "make":
            subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
        elif re.search(r"\bautodrop (run|find) ", " ".join([tool, *words])):
            check_autodrop_run(tool, words, monkeypatch)
        elif tool == "autodrop" and words[0] == "finish":  # test_finish_command.py has a job to end
            with pytest.raises(SystemExit, match="does not exist"):
                autodrop_command(words)
        elif tool == "autodrop":
            autodrop_command(words)
        elif tool == "accelerate":  # test_launch.py starts the processes
            launch = launch_command_parser().parse_args(words[1:])
            assert words[0] == "launch" and os.path.isfile(launch.config_file)
            run_script(launch.training_script, launch.training_script_args, folder, monkeypatch)
        else:
            target, *flags = words[words[0] == "-m" :]
            run_script(target, flags, folder, monkeypatch)


@pytest.mark.usefixtures("image_example")
@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_code_block_runs(language, code, tmp_path, monkeypatch, earlier_runs):
    shutil.copytree(earlier_runs, tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert language in ("python", "sh")
    if language == "python":
        run_python(code, monkeypatch)
    else:
        run_shell(code, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_repeats_the_published_regrets():
    figures = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## ")[0]
    results = (ROOT / "benchmarks/regret/results.md").read_text(encoding="utf-8")

    def cells(text):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"(?m)^\|.*", text))
        return {(row[0], title, cell) for row in rows for title, cell in zip(header[1:], row[1:], strict=True) if cell}

    assert cells(figures)
    assert cells(figures) <= cells(results.split("\n## ")[1])


def test_the_manual_is_read_in_twenty_minutes():
    pages = [ROOT / f"docs/{name}.md" for name in ("choosing", "recipes", "trainer", "troubleshooting")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) < 5000


def test_the_rules_are_read_in_ten():
    assert len(re.findall(r"\S*\w\S*", (ROOT / "docs/algorithm.md").read_text(encoding="utf-8"))) < 2000
