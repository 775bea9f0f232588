"""What the recipes need of a Trainer beyond its flags. AutoDrop itself needs no subclass."""

import math
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader
from transformers import Trainer, TrainingArguments

from ..data.batches import FillingSampler
from ..data.images import Images
from ..flags.arguments import DataArguments, ModelArguments
from ..model.publishing import write_card
from .optimization import optimizer_class_and_options, step_schedule


class RecipeTrainer(Trainer):
    def __init__(
        self,
        data_args: DataArguments,
        model_args: ModelArguments,
        drop_factor: float | None,
        shares: list[int] | None,
        **options: Any,
    ) -> None:
        self.data_args, self.model_args, self.drop_factor, self.shares = data_args, model_args, drop_factor, shares
        super().__init__(**options)

    def get_train_dataloader(self) -> DataLoader:
        if self.shares is None or not isinstance(self.train_dataset, Images):
            return super().get_train_dataloader()
        loader = DataLoader(
            self.train_dataset,
            self.args.train_batch_size,
            sampler=FillingSampler(self.train_dataset, self.shares),
            collate_fn=self.data_collator,
            num_workers=self.args.dataloader_num_workers,
            pin_memory=self.args.dataloader_pin_memory,
            drop_last=self.args.dataloader_drop_last,
        )
        return self.accelerator.prepare(loader)

    def get_optimizer_cls_and_kwargs(self, args: TrainingArguments, model: Any = None) -> tuple[Any, Any]:
        return optimizer_class_and_options(self.model_args, args, model)

    def get_decay_parameter_names(self, model: Any) -> list[str]:
        if self.model_args.decay_all_parameters:
            return [name for name, _ in model.named_parameters()]
        return super().get_decay_parameter_names(model)

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        if self.lr_scheduler is None and self.model_args.drop_epochs:
            steps_per_epoch = math.ceil(len(self.get_train_dataloader()) / self.args.gradient_accumulation_steps)
            drop_steps = [epoch * steps_per_epoch for epoch in self.model_args.drop_epochs]
            warmup_steps = self.args.get_warmup_steps(num_training_steps)
            self.lr_scheduler = step_schedule(optimizer or self.optimizer, drop_steps, self.drop_factor, warmup_steps)
        return super().create_scheduler(num_training_steps, optimizer)

    def create_model_card(self, *_: Any, **__: Any) -> None:
        if self.is_world_process_zero():
            folder = Path(self.args.output_dir)
            write_card(folder, self.hub_model_id, self.model.config, self.data_args, self.args, self.state.log_history)
