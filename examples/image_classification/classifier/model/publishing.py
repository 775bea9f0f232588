"""Makes an output folder loadable by `pipeline`, writes its model card, and uploads it."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCardData, create_repo, upload_folder
from PIL import Image
from transformers import BitImageProcessor, PretrainedConfig, TrainingArguments

import autodrop

from ..data.images import DEVIATIONS, MEANS, Preparation
from ..flags.arguments import DataArguments
from . import modeling

PLOT = "autodrop.png"
SCORES = {"eval_error": "top-1 error", "eval_top5_error": "top-5 error"}


def save_companions(folder: Path, config: PretrainedConfig, data_args: DataArguments) -> None:
    """All that `pipeline` needs beside the weights and their config."""
    preparation = Preparation(data_args.augmentation, data_args.image_size)
    BitImageProcessor(  # the stock processor that scales the shorter side and crops the centre
        size={"shortest_edge": preparation.shorter_side},
        crop_size={"height": preparation.size, "width": preparation.size},
        resample=Image.Resampling.BILINEAR,
        image_mean=MEANS[preparation.style],
        image_std=DEVIATIONS[preparation.style],
    ).save_pretrained(folder)
    source = Path(modeling.__file__)
    if has_own_code(config) and folder.resolve() != source.parent.resolve():
        shutil.copy(source, folder)


def has_own_code(config: PretrainedConfig) -> bool:
    return isinstance(config, modeling.SmallResNetConfig)


def write_card(
    folder: Path,
    repo_id: str,
    config: PretrainedConfig,
    data_args: DataArguments,
    args: TrainingArguments,
    log_history: list[dict[str, Any]],
) -> None:
    summary = autodrop.summarize(folder) if args.do_train else None
    uses_autodrop = bool(summary and summary["uses_autodrop"])
    data_path = Path(data_args.dataset_name).expanduser()
    is_local = data_path.is_dir()  # whose full path is nobody else's business
    metadata = ModelCardData(
        library_name="transformers",
        pipeline_tag="image-classification",
        tags=["autodrop"] if uses_autodrop else None,
        datasets=None if is_local else [data_args.dataset_name],
    )
    trust = ", trust_remote_code=True" if has_own_code(config) else ""
    data_name = data_path.resolve().name if is_local else data_args.dataset_name
    scores = next((entry for entry in reversed(log_history) if "eval_error" in entry), {})
    parts = [
        f"---\n{metadata.to_yaml()}\n---",
        f"# {plain(repo_id.rpartition('/')[2])}",
        f"An image classifier for the {config.num_labels} classes of {plain(data_name)}.",
        "```python\nfrom transformers import pipeline\n\n"
        f'classify = pipeline("image-classification", model={json.dumps(repo_id)}{trust})\n```',
    ]
    if scores:
        parts += ["## Evaluation", table(["measure", "value"], [(n, f"{scores[k]:.2%}") for k, n in SCORES.items()])]
    if summary is not None:
        facts = {
            "steps": summary["steps"],
            "optimizer": args.optim.value,
            "peak learning rate": args.learning_rate,
            "weight decay": args.weight_decay,
            "seed": args.seed,
        }
        parts += ["## Training", table(["setting", "value"], list(facts.items()))]
        if uses_autodrop or any("loss" in entry for entry in log_history):
            autodrop.plot(folder, output=folder / PLOT, labels=[repo_id])
            parts.append(f"![The angle, learning rate, training loss and evaluation metric at each step.]({PLOT})")
        if uses_autodrop:
            parts += autodrop_section(summary)
    (folder / "README.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def autodrop_section(summary: dict[str, Any]) -> list[str]:
    decisions = [(d["step"], d["event"], f"{d['lr']:.4g}", d["reason"] or "") for d in summary["decisions"]]
    ramp = "" if summary["ramp_start"] is None else f" From step {summary['ramp_start']}, the rate fell on a ramp."
    gap = f" At the end, {plain(summary['gap']['text'])}." if summary["gap"] else ""
    return [
        "## AutoDrop",
        f"AutoDrop lowers the rate when the angle between successive moves of the weights saturates.{ramp}",
        table(["setting", "value"], list((summary["settings"] or {}).items())),
        table(["step", "decision", "next rate", "reason"], decisions) if decisions else f"It took no decision.{gap}",
    ]


def table(header: list[str], rows: list[tuple[Any, ...]]) -> str:
    lines = [header, ["---"] * len(header), *([plain(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plain(value: object) -> str:
    """Text that Markdown shows as it is. An underscore inside a word is already plain."""
    text = " ".join(str(value).split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*\[\]|$~#!]|(?<![^\W_])_|_(?![^\W_])", lambda mark: "\\" + mark[0], text)


def open_repo(args: TrainingArguments) -> str:
    """As Trainer does, before training, so that a missing token costs no run."""
    name = args.hub_model_id or Path(args.output_dir).absolute().name
    return create_repo(name, token=args.hub_token, private=args.hub_private_repo, exist_ok=True).repo_id


def upload(repo_id: str, args: TrainingArguments) -> None:
    upload_folder(
        repo_id=repo_id,
        folder_path=args.output_dir,
        commit_message="End of training",
        token=args.hub_token,
        revision=args.hub_revision,
        ignore_patterns=["_*", "checkpoint-*"],
    )
