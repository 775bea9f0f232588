"""Train a ResNet in a loop of your own, with Accelerate and AutoDropController. See examples/README.md."""

import json
import math
import shutil
import sys
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator, DataLoaderConfiguration
from classifier.data.batches import FillingSampler, uneven_shares
from classifier.data.images import Images
from classifier.data.splits import load_for
from classifier.failures import exit_on_known_errors
from classifier.flags.arguments import ModelArguments, parse_arguments, parts_of_a_step
from classifier.flags.flags_file import command_line
from classifier.model.building import build_model
from classifier.model.publishing import open_repo, save_companions, upload, write_card
from classifier.training.metrics import load_metric, score
from classifier.training.optimization import optimizer_class_and_options, step_schedule
from torch.utils.data import DataLoader, RandomSampler
from tqdm.auto import tqdm
from transformers import TrainingArguments, default_data_collator, get_scheduler, set_seed

from autodrop import AutoDropController

HONOURED_FLAGS = """
    output_dir do_train do_eval seed use_cpu bf16 fp16 report_to disable_tqdm resume_from_checkpoint
    per_device_train_batch_size per_device_eval_batch_size gradient_accumulation_steps dataloader_num_workers
    num_train_epochs max_steps optim optim_args learning_rate weight_decay adam_beta1 adam_beta2 adam_epsilon
    max_grad_norm lr_scheduler_type lr_scheduler_kwargs warmup_steps warmup_ratio
    logging_strategy logging_steps eval_strategy eval_steps save_strategy save_steps save_total_limit
    push_to_hub hub_model_id hub_token hub_private_repo hub_revision
"""
LOOP_STATE = "loop_state.json"


@dataclass
class LoopState:
    step: int = 0
    log_history: list[dict[str, float]] = field(default_factory=list)


def ignored_flags() -> list[str]:
    given = {flag[2:].split("=")[0].replace("-", "_") for flag in command_line() if flag.startswith("--")}
    return sorted((given & {option.name for option in fields(TrainingArguments)}) - set(HONOURED_FLAGS.split()))


def build_optimizer(
    model: torch.nn.Module, model_args: ModelArguments, args: TrainingArguments
) -> torch.optim.Optimizer:
    optimizer_class, options = optimizer_class_and_options(model_args, args, model)
    if model_args.decay_all_parameters:
        return optimizer_class([{"params": list(model.parameters()), "weight_decay": args.weight_decay}], **options)
    # As Trainer does: no decay on biases and on the scales of normalization layers.
    decayed = [parameter for parameter in model.parameters() if parameter.ndim > 1]
    others = [parameter for parameter in model.parameters() if parameter.ndim <= 1]
    groups = [{"params": decayed, "weight_decay": args.weight_decay}, {"params": others, "weight_decay": 0.0}]
    return optimizer_class(groups, **options)


def is_due(
    kind: str, args: TrainingArguments, step: int, steps_per_epoch: int, total_steps: int, is_last: bool
) -> bool:
    strategy, every = getattr(args, f"{kind}_strategy"), getattr(args, f"{kind}_steps")
    if strategy not in ("steps", "epoch"):
        return False
    period = steps_per_epoch if strategy == "epoch" else math.ceil(every * total_steps if every < 1 else every)
    return is_last or (period > 0 and step % period == 0)


@torch.no_grad()
def evaluate_model(accelerator: Accelerator, model: torch.nn.Module, loader: DataLoader) -> dict[str, float]:
    model.eval()
    gathered = [accelerator.gather_for_metrics((model(**batch).logits.float(), batch["labels"])) for batch in loader]
    model.train()
    logits, labels = (torch.cat(parts).cpu() for parts in zip(*gathered, strict=True))
    scores = score(load_metric(), logits.numpy(), labels.numpy())
    scores["loss"] = torch.nn.functional.cross_entropy(logits, labels).item()
    return {f"eval_{name}": value for name, value in scores.items()}


def save_checkpoint(accelerator: Accelerator, args: TrainingArguments, state: LoopState) -> None:
    folder = Path(args.output_dir, f"checkpoint-{state.step}")
    accelerator.save_state(str(folder))  # AutoDrop's state goes with it
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        (folder / LOOP_STATE).write_text(json.dumps(vars(state)))
        saved = sorted(folder.parent.glob(f"checkpoint-*/{LOOP_STATE}"), key=lambda path: path.stat().st_mtime_ns)
        for old in saved[: -args.save_total_limit] if args.save_total_limit else ():
            shutil.rmtree(old.parent)


def main() -> None:
    data_args, model_args, autodrop_config, args = parse_arguments(spans_local_gpus=False)
    if model_args.fast:
        sys.exit("error: only train.py has --fast.")
    accelerator = Accelerator(
        cpu=args.use_cpu,
        mixed_precision="bf16" if args.bf16 else "fp16" if args.fp16 else None,
        gradient_accumulation_steps=args.gradient_accumulation_steps,
        dataloader_config=DataLoaderConfiguration(use_seedable_sampler=True, data_seed=args.seed),
        step_scheduler_with_optimizer=False,
        log_with=args.report_to or None,
        project_dir=args.output_dir,
    )
    accelerator.init_trackers("runs")
    if ignored := ignored_flags():
        accelerator.print(f"warning: only train.py acts on --{', --'.join(ignored)}", file=sys.stderr)
    # DeepSpeed clips by its own config, and not in `clip_grad_norm_`.
    deepspeed_config = getattr(accelerator.state.deepspeed_plugin, "deepspeed_config", {})
    if deepspeed_config and (model_args.recipe or deepspeed_config.get("gradient_clipping", "auto") == "auto"):
        deepspeed_config["gradient_clipping"] = args.max_grad_norm
    repo_id = open_repo(args) if args.push_to_hub and accelerator.is_main_process else None

    set_seed(args.seed)
    shares = uneven_shares(model_args.global_batch_size, parts_of_a_step(args, spans_local_gpus=False))
    with accelerator.main_process_first():
        splits = load_for(data_args, args, shares)
    loading: dict[str, Any] = {"collate_fn": default_data_collator, "num_workers": args.dataloader_num_workers}
    sampler = None
    if isinstance(splits.train, Images):
        sampler = RandomSampler(splits.train) if shares is None else FillingSampler(splits.train, shares)
    train_loader = DataLoader(splits.train, args.per_device_train_batch_size, sampler=sampler, **loading)
    eval_loader = DataLoader(splits.eval, args.per_device_eval_batch_size, **loading)
    model = build_model(model_args, splits.class_names).train()
    model, optimizer, train_loader, eval_loader = accelerator.prepare(
        model, build_optimizer(model, model_args, args), train_loader, eval_loader
    )

    steps_per_epoch = math.ceil(len(train_loader) / args.gradient_accumulation_steps)
    total_steps = args.max_steps if args.max_steps > 0 else math.ceil(args.num_train_epochs * steps_per_epoch)
    warmup_steps = args.get_warmup_steps(total_steps)
    scheduler = controller = None
    if not model_args.use_autodrop or autodrop_config.keep_schedule or autodrop_config.observe:
        if model_args.drop_epochs:
            drop_steps = [epoch * steps_per_epoch for epoch in model_args.drop_epochs]
            scheduler = step_schedule(optimizer, drop_steps, autodrop_config.factor, warmup_steps)
        else:
            scheduler = get_scheduler(
                args.lr_scheduler_type, optimizer, warmup_steps, total_steps, args.lr_scheduler_kwargs
            )
        accelerator.register_for_checkpointing(scheduler)
    if model_args.use_autodrop:
        controller = AutoDropController(
            model,
            optimizer,
            autodrop_config,
            accelerator=accelerator,
            total_steps=total_steps,
            warmup_steps=warmup_steps,
            steps_per_epoch=steps_per_epoch,
            scheduler=scheduler,
        )

    state = LoopState()
    if args.resume_from_checkpoint:
        state = LoopState(**json.loads(Path(args.resume_from_checkpoint, LOOP_STATE).read_bytes()))
        accelerator.load_state(args.resume_from_checkpoint)

    quiet = args.disable_tqdm or not accelerator.is_main_process
    bar = tqdm(total=total_steps, initial=state.step, disable=quiet)

    def log(values: dict[str, float]) -> None:
        state.log_history.append({**values, "step": state.step})
        accelerator.log(values, step=state.step)
        if controller:
            controller.log(values)  # for `autodrop plot`
        if accelerator.is_main_process:
            bar.write(str(state.log_history[-1]))

    def is_over() -> bool:
        """`autodrop finish` and `time_limit` end a run before `total_steps`."""
        return state.step >= total_steps or bool(controller and controller.is_finished)

    def train_step(batch: dict[str, torch.Tensor]) -> torch.Tensor:
        with accelerator.accumulate(model):
            loss = model(**batch).loss
            accelerator.backward(loss)
            if accelerator.sync_gradients and args.max_grad_norm > 0:
                accelerator.clip_grad_norm_(model.parameters(), args.max_grad_norm)
            optimizer.step()
            if scheduler and accelerator.sync_gradients and not accelerator.optimizer_step_was_skipped:
                scheduler.step()
            if controller:
                controller.step()
            optimizer.zero_grad()
        return loss.detach()

    averaged = controller.averaged if controller and autodrop_config.keep_average else nullcontext
    loss_sum, loss_count = 0.0, 0
    while args.do_train and not is_over():
        epoch, steps_done = divmod(state.step, steps_per_epoch)
        splits.train.set_epoch(epoch)
        train_loader.set_epoch(epoch)
        batches = accelerator.skip_first_batches(train_loader, steps_done * args.gradient_accumulation_steps)
        batches.set_epoch(epoch)
        if controller:
            batches = controller.rehearse(train_step, batches)  # it acts only ahead of the run's first step
        for batch in batches:
            rate = optimizer.param_groups[0]["lr"]
            loss_sum, loss_count = loss_sum + train_step(batch).float(), loss_count + 1
            if not accelerator.sync_gradients:
                continue

            state.step += 1
            bar.update()
            progress = state.step, steps_per_epoch, total_steps, is_over()
            if is_due("logging", args, *progress):
                log({"loss": accelerator.reduce(loss_sum / loss_count, "mean").item(), "learning_rate": rate})
                loss_sum, loss_count = 0.0, 0
            if is_due("eval", args, *progress):
                with averaged():
                    log(evaluate_model(accelerator, model, eval_loader))
            if is_due("save", args, *progress) or (is_over() and state.step < total_steps):
                save_checkpoint(accelerator, args, state)
            if is_over():
                break
    bar.close()

    output = Path(args.output_dir)
    output.mkdir(parents=True, exist_ok=True)
    config = accelerator.unwrap_model(model).config
    if args.do_train or args.push_to_hub:
        with averaged():
            weights = accelerator.get_state_dict(model)
            if accelerator.is_main_process:
                config.save_pretrained(output)
                save_companions(output, config, data_args)
                accelerator.save(weights, output / "model.safetensors", safe_serialization=True)
    if args.do_train and accelerator.is_main_process:
        (output / LOOP_STATE).write_text(json.dumps(vars(state)))
        if controller:
            (output / "autodrop_history.json").write_text(json.dumps(controller.history))
    if args.do_eval:
        with averaged():
            metrics = evaluate_model(accelerator, model, eval_loader)
        log(metrics)
        if accelerator.is_main_process:
            (output / "eval_results.json").write_text(json.dumps(metrics, indent=4))
    if controller:
        controller.close()
    accelerator.end_training()
    if repo_id is not None:
        write_card(output, repo_id, config, data_args, args, state.log_history)
        upload(repo_id, args)


if __name__ == "__main__":
    with exit_on_known_errors():
        main()
