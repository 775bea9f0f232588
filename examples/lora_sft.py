"""Fine-tune a language model with LoRA, in TRL's SFTTrainer. AutoDrop finds the rate. See examples/README.md."""

from dataclasses import dataclass

from datasets import Dataset, load_dataset
from peft import LoraConfig
from transformers import HfArgumentParser, set_seed
from trl import SFTConfig, SFTTrainer

from autodrop import AutoDrop, AutoDropConfig, summarize

LINES_IN_A_PASSAGE = 12
DEFAULTS = {
    "output_dir": "runs/lora_sft",
    "learning_rate": 2e-4,  # the usual guess for LoRA, and here too low
    "warmup_steps": 15,
    "max_steps": 150,
    "max_length": 64,
    "per_device_train_batch_size": 4,
    "save_strategy": "no",
    "gradient_checkpointing": False,
}


@dataclass
class Task:
    model_name_or_path: str = "distilbert/distilgpt2"
    dataset_name: str = "Salesforce/wikitext"  # or any with the splits train and validation, and the column text
    dataset_config_name: str | None = None
    max_eval_samples: int = 64


def passages(lines: Dataset) -> Dataset:
    return lines.map(
        lambda batch: {"text": ["\n".join(batch["text"])]},
        batched=True,
        batch_size=LINES_IN_A_PASSAGE,
        remove_columns=lines.column_names,
    )


def main() -> None:
    parser = HfArgumentParser((Task, AutoDropConfig, SFTConfig))
    parser.set_defaults(**DEFAULTS)
    parser.set_defaults(find_lr=parser.parse_known_args()[0].policy == "auto")  # the other policies do not rehearse
    task, config, args = parser.parse_args_into_dataclasses()
    set_seed(args.seed)

    usual_config = "wikitext-2-raw-v1" if task.dataset_name == Task.dataset_name else None
    data = load_dataset(task.dataset_name, task.dataset_config_name or usual_config)
    held_out = passages(data["validation"])
    trainer = SFTTrainer(
        task.model_name_or_path,
        args,
        train_dataset=passages(data["train"]),
        eval_dataset=held_out.take(min(task.max_eval_samples, len(held_out))),
        peft_config=LoraConfig(r=8, lora_alpha=16, task_type="CAUSAL_LM"),
        callbacks=[AutoDrop(config)],
    )
    before = trainer.evaluate()["eval_loss"]
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    trainer.save_model()
    after = trainer.evaluate()["eval_loss"]
    trainer.save_metrics("eval", {"eval_loss_before": before, "eval_loss": after})
    trainer.save_state()
    if args.should_save:
        print("AutoDrop's verdict:", *summarize(args.output_dir)["verdict"] or (), sep="\n  ")


if __name__ == "__main__":
    main()
