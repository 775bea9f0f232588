"""Images that lie on the device, and are shuffled and augmented there."""

import torch
from torch import Tensor

from .images import DEVIATIONS, MEANS, Images, Seeded


class DeviceImages(Seeded, torch.utils.data.Dataset):
    """Read it in order, a batch at a time. With a seed, each epoch has its own order, crops and flips."""

    def __init__(self, images: Images, device: torch.device, layout: torch.memory_format) -> None:
        super().__init__(images.seed)
        self.size, self.layout = images.preparation.size, layout
        self.margin = 0 if self.seed is None else images.preparation.margin
        padding = (0, 0, *[self.margin] * 4)
        self.pixels = torch.nn.functional.pad(torch.from_numpy(images.squares()), padding).to(device)
        self.labels = torch.tensor(images.labels, device=device)
        style = images.preparation.style
        self.mean, self.deviation = (torch.tensor(values[style], device=device) for values in (MEANS, DEVIATIONS))
        self.set_epoch(0)

    def set_epoch(self, epoch: int) -> None:
        """Draws on the host, so that a seed gives the same images on any device."""
        super().set_epoch(epoch)
        count = len(self)
        order = torch.arange(count)
        rows = columns = torch.arange(self.size).expand(count, -1)
        if self.seed is not None:
            generator = torch.Generator().manual_seed(self.seed_for("order"))
            order = torch.randperm(count, generator=generator)
            top, left = torch.randint(2 * self.margin + 1, (2, count, 1), generator=generator)
            is_flipped = torch.rand(count, 1, generator=generator) < 0.5
            rows, columns = rows + top, torch.where(is_flipped, columns.flip(1), columns) + left
        places = order[:, None, None], rows[:, :, None], columns[:, None, :]
        self._places = [indices.to(self.pixels.device) for indices in places]
        self._labels = self.labels[self._places[0].flatten()]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitems__(self, positions: list[int]) -> dict[str, Tensor]:
        """A whole batch, which needs no collator. The positions follow one another."""
        part = slice(positions[0], positions[-1] + 1)
        pixels = self.pixels[tuple(indices[part] for indices in self._places)]
        inputs = pixels.float().div_(255).sub_(self.mean).div_(self.deviation).permute(0, 3, 1, 2)
        return {"pixel_values": inputs.contiguous(memory_format=self.layout), "labels": self._labels[part]}
