"""Adds the verdict to the model card, which Trainer writes only after the run."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from transformers import Trainer

from ..patches import Patch

_CARD_WRITER = "create_model_card"
_HEADING = "\n## AutoDrop's verdict\n"


def add_verdict_to_cards(trainer: Trainer, lines: list[str]) -> None:
    """The one patch that outlives its run. The next run removes it."""
    Patch(trainer, _CARD_WRITER, partial(_write_card, trainer.args, lines))


def remove_verdict_from_cards(trainer: Trainer) -> None:
    if isinstance(patch := vars(trainer).get(_CARD_WRITER), Patch):
        patch.remove()


def _write_card(args: Any, lines: list[str], method: Callable[..., Any], *rest: Any, **options: Any) -> Any:
    result = method(*rest, **options)
    card = Path(args.output_dir or ".", "README.md")
    if args.process_index == 0 and card.is_file():
        text = re.sub(f"{_HEADING}\n(- .*\n)*", "", card.read_text(encoding="utf-8"))
        card.write_text(f"{text}{_HEADING}\n" + "".join(f"- {line}\n" for line in lines), encoding="utf-8")
    return result
