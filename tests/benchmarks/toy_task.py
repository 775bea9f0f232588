"""A task for the benchmarks that trains in a moment."""

import torch

from benchmarks.regret.data import Rows
from benchmarks.regret.scratch import LinearProbe
from benchmarks.regret.tasks import Task


class Blobs(Rows):
    def __init__(self, folder):
        generator = torch.Generator().manual_seed(7)
        centres, labels = 0.3 * torch.randn(10, 256, generator=generator), torch.arange(256) % 10
        self.splits = {
            split: (centres[labels] + torch.randn(256, 256, generator=generator), labels)
            for split in ("train", "validation", "test")
        }


TOY = Task(title="Toy", data=Blobs, model=LinearProbe, steps=60, batch_size=8, first_guess=1e-3)
