"""Makes the model card, which Trainer writes only after the run, true to that run."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from transformers import Trainer

from ..patches import Patch
from ..reporting import texts
from ..reporting.reporter import Reporter
from .trainer_internals import schedule_name

_CARD_WRITER = "create_model_card"
_HEADING = "\n## AutoDrop's verdict\n"


def correct_later_cards(trainer: Trainer, reporter: Reporter) -> None:
    """The one patch that outlives its run. The next run removes it."""
    run, used = reporter.run, {}
    if not run.config.observe:
        own = schedule_name(trainer)
        used = {"learning_rate": repr(run.found_rate), "lr_scheduler_type": texts.schedule(run, reporter.history, own)}
    Patch(trainer, _CARD_WRITER, partial(_write_card, trainer.args, used, reporter.verdict or []))


def leave_later_cards_alone(trainer: Trainer) -> None:
    if isinstance(patch := vars(trainer).get(_CARD_WRITER), Patch):
        patch.remove()


def _write_card(
    args: Any, used: dict[str, str], verdict: list[str], method: Callable[..., Any], *rest: Any, **options: Any
) -> Any:
    result = method(*rest, **options)
    card = Path(args.output_dir or ".", "README.md")
    if args.process_index == 0 and card.is_file():
        text = re.sub(f"{_HEADING}\n(- .*\n)*", "", card.read_text(encoding="utf-8"))
        text = re.sub(r"(?m)^- (\w+): (.*)", lambda line: f"- {line[1]}: {used.get(line[1], line[2])}", text)
        card.write_text(f"{text}{_HEADING}\n{texts.as_a_list(verdict)}", encoding="utf-8")
    return result
