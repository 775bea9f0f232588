"""The Trainer of `--fast`. A step on small images takes a GPU milliseconds, so the host must do little in it."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import TrainingArguments

from ..data.on_device import DeviceImages
from ..model.modeling import MIN_CHANNELS_LAST_WIDTH
from .passes import Batch, Passes
from .recipe_trainer import RecipeTrainer


class FastTrainer(RecipeTrainer):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        width = min(layer.out_channels for layer in self.model.modules() if isinstance(layer, nn.Conv2d))
        layout = torch.channels_last if width >= MIN_CHANNELS_LAST_WIDTH else torch.contiguous_format
        self.model.to(memory_format=layout)
        self.train_dataset = DeviceImages(self.train_dataset, self.args.device, layout)
        self.eval_dataset = DeviceImages(self.eval_dataset, self.args.device, layout)
        self.passes = Passes(self.model, bf16=self.args.bf16)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """The capture comes first, since a rehearsal undoes whatever its steps set up."""
        if self.args.device.type == "cuda":
            torch.backends.cudnn.benchmark = not self.args.full_determinism
            batch = next(iter(self.get_train_dataloader()))
            self.passes.capture(batch, torch.compile(self.passes.forward, dynamic=False))
        return super().train(*args, **kwargs)

    def training_step(self, model: nn.Module, inputs: Batch, num_items_in_batch: Any = None) -> Tensor:
        return self.passes(inputs)

    def get_train_dataloader(self) -> DataLoader:
        size, drops_last = self.args.train_batch_size, self.args.dataloader_drop_last
        return DataLoader(self.train_dataset, size, collate_fn=dict, drop_last=drops_last)

    def get_eval_dataloader(self, eval_dataset: Any = None) -> DataLoader:
        return DataLoader(self.eval_dataset, self.args.eval_batch_size, collate_fn=dict)

    def get_optimizer_cls_and_kwargs(self, args: TrainingArguments, model: Any = None) -> tuple[Any, Any]:
        optimizer_class, options = super().get_optimizer_cls_and_kwargs(args, model)
        return optimizer_class, {**options, "fused": True} if optimizer_class is torch.optim.SGD else options

    def floating_point_ops(self, inputs: Batch) -> int:
        """Trainer counts the parameters anew at each step, for a formula that does not hold for convolutions."""
        return 0

    def _get_grad_norm(self, model: nn.Module, grad_norm: Tensor | None = None) -> Tensor | None:
        """Where nothing is clipped, transformers 5 would take the norm only to log it."""
        return grad_norm
