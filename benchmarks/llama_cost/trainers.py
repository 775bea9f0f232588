"""The model, whole or with LoRA, and its Trainer."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import LlamaConfig, LlamaForCausalLM, PrinterCallback, Trainer, TrainerCallback, TrainingArguments

#: From half of this length on, AutoDrop looks for a blow-up, and copies the weights, as seldom as it ever does.
RUN_STEPS = 10_000


@dataclass(frozen=True)
class Size:
    width: int
    layers: int
    vocabulary: int
    rows: int  # of a batch
    length: int
    gigabytes: int  # an estimate of what three Trainers need on the device

    def config(self) -> LlamaConfig:
        heads = max(1, self.width // 64)
        return LlamaConfig(
            vocab_size=self.vocabulary,
            hidden_size=self.width,
            intermediate_size=self.width * 11 // 4,
            num_hidden_layers=self.layers,
            num_attention_heads=heads,
            num_key_value_heads=max(1, heads // 8),
            use_cache=False,
        )


SIZES = {
    "1B": Size(width=2048, layers=22, vocabulary=32_000, rows=4, length=1024, gigabytes=64),
    "200M": Size(width=1024, layers=12, vocabulary=32_000, rows=4, length=1024, gigabytes=15),
    "toy": Size(width=16, layers=1, vocabulary=32, rows=2, length=8, gigabytes=0),
}


class StopsAfter(TrainerCallback):
    def __init__(self, steps: int) -> None:
        self.steps = steps

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        control.should_training_stop |= state.global_step >= self.steps


@dataclass(frozen=True)
class Subject:
    size: Size
    has_lora: bool
    device: torch.device

    def model(self, device: torch.device) -> torch.nn.Module:
        torch.manual_seed(0)
        with device:
            model = LlamaForCausalLM(self.size.config())
            lora = LoraConfig(task_type="CAUSAL_LM", r=16, target_modules="all-linear")
            return get_peft_model(model.bfloat16(), lora) if self.has_lora else model

    def trainer(self, folder: str, steps: int, run_steps: int = RUN_STEPS) -> Trainer:
        """For the first `steps` of a run of `run_steps`, on random tokens."""
        size, is_gpu = self.size, self.device.type == "cuda"
        args = TrainingArguments(
            folder,
            max_steps=run_steps,
            per_device_train_batch_size=size.rows,
            bf16=is_gpu,
            use_cpu=not is_gpu,
            optim="adamw_torch_fused",
            dataloader_pin_memory=False,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
        )
        model = self.model(self.device)
        data = [{"input_ids": row, "labels": row} for row in torch.randint(size.vocabulary, (4096, size.length))]
        trainer = Trainer(model, args, train_dataset=data, callbacks=[StopsAfter(steps)])
        trainer.remove_callback(PrinterCallback)
        return trainer

    def clock(self) -> float:
        """Waits for the stream that trains, and so not for a copy that runs beside it."""
        if self.device.type == "cuda":
            torch.cuda.current_stream().synchronize()
        return time.perf_counter()
