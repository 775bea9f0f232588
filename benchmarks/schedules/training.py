"""One model in training, as a method sees it."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from .data import Batch, load
from .tasks import Task


class Training:
    """The seed fixes the first weights, the batches and the dropout, so runs of one seed are paired."""

    def __init__(self, task: Task, rate: float, seed: int, folder: Path | None) -> None:
        self.task, self.rate = task, rate
        self.data = load(task.data, folder)
        torch.manual_seed(seed)
        self.model = task.model(self.data).train()
        self.parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        self.batches = self.data.training_batches(task.batch_size, torch.Generator().manual_seed(seed))

    def usual_optimizer(self) -> torch.optim.Optimizer:
        options = {"lr": self.rate, "weight_decay": self.task.weight_decay, "fused": True}
        if self.task.uses_sgd:
            return torch.optim.SGD(self.parameters, momentum=0.9, **options)
        return torch.optim.AdamW(self.parameters, **options)

    def step(self, optimizer: torch.optim.Optimizer) -> None:
        functional.cross_entropy(*self._predict(next(self.batches))).backward()
        if not self.task.uses_sgd:  # as Trainer does; the paper's SGD does not clip
            torch.nn.utils.clip_grad_norm_(self.parameters, 1.0, foreach=True)
        optimizer.step()
        optimizer.zero_grad()

    @torch.no_grad()
    def refresh_batch_norm(self, batches: int) -> None:
        if any(isinstance(module, torch.nn.BatchNorm2d) for module in self.model.modules()):
            for batch in islice(self.batches, batches):
                self._predict(batch)

    @torch.no_grad()
    def evaluate(self, batches: Iterable[Batch]) -> tuple[float, float]:
        """The mean loss and the share of wrong answers."""
        self.model.eval()
        logits, labels = map(torch.cat, zip(*map(self._predict, batches), strict=True))
        self.model.train()
        return functional.cross_entropy(logits, labels).item(), (logits.argmax(1) != labels).float().mean().item()

    def _predict(self, batch: Batch) -> tuple[Tensor, Tensor]:
        with torch.autocast("cpu", enabled=self.task.uses_bf16):
            logits = self.model(batch[0])
        return logits.float().flatten(0, -2), batch[1].flatten()
