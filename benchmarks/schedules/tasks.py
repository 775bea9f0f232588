"""What is trained, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from .data import Characters, Data, Images, Sentences
from .models import GPT, Encoder, ResNet, ViT


@dataclass(frozen=True, kw_only=True)
class Task:
    title: str
    data: type[Data]
    model: Callable[[Any], nn.Module]  # from the loaded data
    steps: int
    batch_size: int
    weight_decay: float
    first_guess: float  # where the search for the best rate starts
    uses_sgd: bool = False
    uses_bf16: bool = False
    warmup_share: float = 0.02

    @property
    def warmup_steps(self) -> int:
        return round(self.warmup_share * self.steps)


TASKS = {
    "resnet": Task(
        title="ResNet, CIFAR-10, SGD",
        data=Images,
        model=lambda _: ResNet(),
        steps=1200,
        batch_size=16,
        weight_decay=5e-4,
        first_guess=0.05,
        uses_sgd=True,
        uses_bf16=True,
    ),
    "vit": Task(
        title="ViT, CIFAR-10, AdamW",
        data=Images,
        model=lambda _: ViT(),
        steps=1500,
        batch_size=16,
        weight_decay=0.05,
        first_guess=1e-3,
    ),
    "gpt": Task(
        title="GPT, Shakespeare, AdamW",
        data=Characters,
        model=lambda data: GPT(data.vocabulary, data.context),
        steps=1500,
        batch_size=8,
        weight_decay=0.1,
        first_guess=5e-3,
    ),
    "minilm": Task(
        title="MiniLM, SST-2, AdamW",
        data=Sentences,
        model=lambda data: Encoder(data.tokens),
        steps=400,
        batch_size=8,
        weight_decay=0.01,
        first_guess=2e-4,
        uses_bf16=True,
        warmup_share=0.06,
    ),
}
MAIN_TASKS = tuple(TASKS)
TASKS["gpt-long"] = replace(
    TASKS["gpt"], title="GPT, four times as long", steps=4 * TASKS["gpt"].steps, first_guess=2e-3
)
