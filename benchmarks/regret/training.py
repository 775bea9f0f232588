"""One model in training, as a method sees it. A change to this class discards every result."""

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from .corpora import Batch, load
from .tasks import Task


class Training:
    """The seed fixes the first weights, the batches and the dropout, so runs of one seed are paired."""

    def __init__(self, task: Task, rate: float | None, seed: int, folder: Path | None) -> None:
        self.task, self.rate = task, rate
        self.data = load(task.data, folder)
        torch.manual_seed(seed)
        self.model = task.model(*(getattr(self.data, name) for name in task.model_arguments)).train()
        self.parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        self.batches = self.data.training_batches(task.batch_size, torch.Generator().manual_seed(seed))

    def usual_optimizer(self) -> torch.optim.Optimizer:
        options = {"lr": self.rate, "weight_decay": self.task.weight_decay, "fused": True}
        if self.task.uses_sgd:
            return torch.optim.SGD(self.parameters, momentum=0.9, **options)
        return torch.optim.AdamW(self.parameters, **options)

    def step(self, optimizer: torch.optim.Optimizer) -> float:
        """Returns the loss of the batch."""
        loss = functional.cross_entropy(*self._predict(next(self.batches)))
        loss.backward()
        if self.task.clips:
            torch.nn.utils.clip_grad_norm_(self.parameters, 1.0, foreach=True)
        optimizer.step()
        optimizer.zero_grad()
        return loss.item()

    @torch.no_grad()
    def evaluate(self, split: str) -> dict[str, float | None]:
        """The mean loss, which is `None` if the run diverged, and the share of wrong answers."""
        self.model.eval()
        logits, labels = map(torch.cat, zip(*map(self._predict, self.data.batches(split)), strict=True))
        self.model.train()
        loss, error = (
            functional.cross_entropy(logits, labels).item(),
            (logits.argmax(1) != labels).float().mean().item(),
        )
        return {"loss": round(loss, 5) if math.isfinite(loss) else None, "error": round(error, 5)}

    def _predict(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self.model(batch[0]).flatten(0, -2), batch[1].flatten()
