"""What AutoDrop needs from a Trainer beyond what a callback is given."""

import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from accelerate.utils import save_fsdp_model
from accelerate.utils.constants import FSDP_MODEL_NAME
from torch import Tensor
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, has_length

from ..rehearsal.muting import names_in

_PLAIN_SCHEDULES = ("linear", "constant", "constant_with_warmup")
RATE_GETTER = "_get_learning_rate"  # of the rate that Trainer logs
TRAINING_STEP = "training_step"
CHECKPOINT_SAVER = "_save_checkpoint"
STATE_WRITERS = (CHECKPOINT_SAVER, "save_state")  # of `trainer_state.json`
EVALUATORS = ("_evaluate", "evaluate", "predict")
AFTER_A_STEP = "_maybe_log_save_evaluate"
REPORTER_TO_THE_SEARCH = "_report_to_hp_search"
BEST_MODEL_LOADER = "_load_best_model"
_CALLBACK_CONTEXT = ("model", "processing_class", "optimizer", "lr_scheduler", "train_dataloader", "eval_dataloader")
_IGNORED_LABEL = -100
_SIGNS_OF_SAMPLING = ("generation_config", "generation_kwargs", "num_generations", "reward_funcs", "rollout_worker")
_SIGNS_OF_STOPPING = {"should_training_stop", "should_prune", "TrialPruned"}
_ENGINE_STEPS = ("_last_loaded_step", "_last_vllm_sync_step")


def frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame is not None:
        yield frame
        frame = frame.f_back


def find_trainer(callback: TrainerCallback) -> tuple[Trainer, FrameType]:
    """The Trainer that is calling, and the frame of its loop. Reads the locals of its frames."""
    for frame in frames():
        if "resume_from_checkpoint" in frame.f_code.co_varnames:
            trainer = frame.f_locals.get("self")
            if isinstance(trainer, Trainer) and callback in trainer.callback_handler.callbacks:
                return trainer, frame
    raise RuntimeError("AutoDrop works inside Trainer.train(). In a loop of your own, use AutoDropController.")


def resumed_checkpoint(loop: FrameType) -> str | None:
    resumed = loop.f_locals["resume_from_checkpoint"]
    return os.fspath(resumed) if resumed else None


def call_of_train() -> object:
    """The same in each attempt of `auto_find_batch_size`. Reads the local `inner_training_loop` of `Trainer.train`."""
    name = "inner_training_loop"
    return next((frame.f_locals.get(name) for frame in frames() if name in frame.f_code.co_varnames), None) or object()


def empty_epoch(trainer: Trainer) -> tuple[str, Any]:
    """A method of the loop, and what it returns where an epoch has no step."""
    return ("_run_epoch", None) if hasattr(trainer, "_run_epoch") else ("get_batch_samples", ([], None))


def evaluates_now(trainer: Trainer) -> bool:
    """Whether the user's settings allow an evaluation."""
    args = trainer.args
    state = trainer.state
    progress = state.epoch if args.eval_strategy == "epoch" else state.global_step
    return bool(args.eval_strategy != "no" and (args.eval_delay or 0) <= (progress or 0))


def loop_methods(trainer: Trainer) -> tuple[str, ...]:
    """Those in which the loop spends its time. Transformers 4 has no `_run_epoch`."""
    if hasattr(trainer, "_run_epoch"):
        return "_run_epoch", "_evaluate"
    return "get_batch_samples", "training_step", "_maybe_log_save_evaluate", "_evaluate"


def leave_the_loop(trainer: Trainer) -> None:
    """What Trainer does after its last step. DeepSpeed's engine cannot enter the loop again, and is made anew."""
    if (hook := vars(trainer).get("neftune_hook_handle")) is not None:
        hook.remove()
    trainer.accelerator.free_memory()
    if trainer.is_deepspeed_enabled:
        vars(trainer).update(model_wrapped=trainer.model)


def train_loader(trainer: Trainer) -> Any:
    return trainer.callback_handler.train_dataloader


def steps_per_epoch(trainer: Trainer) -> int | None:
    loader = train_loader(trainer)
    return max(1, -(-len(loader) // trainer.args.gradient_accumulation_steps)) if has_length(loader) else None


def chosen_schedule(trainer: Trainer) -> str | None:
    """Names a decay that the user clearly chose. Reads Trainer's private `_created_lr_scheduler`."""
    if trainer.is_deepspeed_enabled:
        section = trainer.accelerator.state.deepspeed_plugin.deepspeed_config.get("scheduler")
        if section:
            return None if section["type"] == "WarmupLR" else f"DeepSpeed's {section['type']}"
    elif not trainer._created_lr_scheduler:
        return f"your {type(getattr(trainer.lr_scheduler, 'scheduler', trainer.lr_scheduler)).__name__}"
    kind = schedule_name(trainer)
    return None if kind in _PLAIN_SCHEDULES else f"the {kind} schedule"


def schedule_name(trainer: Trainer) -> str:
    return str(getattr(trainer.args.lr_scheduler_type, "value", trainer.args.lr_scheduler_type))


def why_sampling_has_no_score(trainer: Trainer) -> str:
    return f"{type(trainer).__name__} trains on the model's own samples, so its loss is no score"


def is_on_policy(trainer: Trainer) -> bool:
    """Whether it trains on what its own model generates. Reads what TRL's trainers of that kind keep for it."""
    own_steps = type(trainer).training_step, type(trainer)._prepare_inputs
    has_own_step = own_steps != (Trainer.training_step, Trainer._prepare_inputs)
    return has_own_step and any(name in vars(trainer) for name in _SIGNS_OF_SAMPLING)


def early_stoppers(trainer: Trainer) -> list[EarlyStoppingCallback]:
    return [one for one in trainer.callback_handler.callbacks if isinstance(one, EarlyStoppingCallback)]


def judge_in_mid_run(trainer: Trainer) -> str | None:
    """Reads Trainer's private `_trial`."""
    if trainer.args.eval_strategy == "no":
        return None
    if any(map(_may_stop_at_an_evaluation, trainer.callback_handler.callbacks)):
        return "early stopping"
    if trainer.args.load_best_model_at_end or trainer.args.save_strategy == "best":
        return "the choice of the best checkpoint"
    return None if getattr(trainer, "_trial", None) is None else "the search for hyperparameters"


def _may_stop_at_an_evaluation(callback: TrainerCallback) -> bool:
    """Users write their own early stopping and pruning, which only their code shows."""
    handlers = (
        inspect.unwrap(vars(base)["on_evaluate"]) for base in type(callback).__mro__ if "on_evaluate" in vars(base)
    )
    return any(_SIGNS_OF_STOPPING & set(names_in(one.__code__)) for one in handlers if inspect.isfunction(one))


def training_loss(trainer: Trainer, batch: Any) -> Tensor | None:
    """The forward half of `training_step`, with its private helpers. `None` if the batch has nothing to predict."""
    model = trainer.model_wrapped
    (inputs,), labels = trainer.get_batch_samples(iter([batch]), 1, trainer.args.device)
    own_labels = inputs.get("labels") if isinstance(inputs, Mapping) else None
    is_masked = isinstance(own_labels, Tensor) and bool((own_labels == _IGNORED_LABEL).all())
    has_labels = not is_masked and (labels is None or bool(torch.as_tensor(labels).any()))
    context, inputs = trainer._prepare_context_parallel_inputs(model, inputs)
    with context():
        inputs = trainer._prepare_inputs(inputs)
        with trainer.compute_loss_context_manager():
            loss: Any = trainer.compute_loss(model, inputs, num_items_in_batch=labels)
    return loss.float().mean() if has_labels else None


def accumulating(trainer: Trainer, *, is_last: bool) -> AbstractContextManager[Any]:
    """For one batch of a step, as in Trainer's loop. Calls Accelerate's private `_set_sync_gradients`."""
    state = trainer.accelerator.gradient_state
    state._set_sync_gradients(is_last)
    if is_last or trainer.is_deepspeed_enabled or state.plugin_kwargs.get("sync_each_batch"):
        return nullcontext()
    return trainer.accelerator.no_sync(trainer.model_wrapped)  # type: ignore[no-any-return]


def clip_gradients(trainer: Trainer) -> None:
    """Transformers 4 has no `_clip_grad_norm`, and in 5 the norm that is only logged also unscales the gradients."""
    model, limit = trainer.model_wrapped, trainer.args.max_grad_norm or 0
    if hasattr(trainer, "_clip_grad_norm"):
        trainer._clip_grad_norm(model) if limit > 0 else trainer._get_grad_norm(model)
    elif limit > 0:
        with mixing_plain_and_sharded_tensors(trainer):
            trainer.accelerator.clip_grad_norm_(model.parameters(), limit)


def mixing_plain_and_sharded_tensors(trainer: Trainer) -> AbstractContextManager[Any]:
    """As transformers 4 allows under tensor parallelism."""
    if hasattr(trainer, "_clip_grad_norm") or not getattr(trainer, "is_tp_enabled", False):
        return nullcontext()
    from torch.distributed.tensor.experimental import implicit_replication

    return implicit_replication()


def callback_context(trainer: Trainer) -> dict[str, Any]:
    """The keywords that each event comes with."""
    return {name: getattr(trainer.callback_handler, name) for name in _CALLBACK_CONTEXT}


def author_of(callback: Any, event: str) -> str:
    """The module that its handler of this event comes from."""
    return getattr(getattr(type(callback), event, None), "__module__", None) or ""


def outdate_generation_engine(trainer: Trainer) -> None:
    """TRL's trainers copy the weights to vLLM only once for each step. Writes their private note of that step."""
    for name in _ENGINE_STEPS:
        if hasattr(trainer, name):
            setattr(trainer, name, -sys.maxsize)


def can_save_checkpoints(trainer: Trainer) -> bool:
    """Trainer cannot save the optimizer of a model that was sharded as it loaded."""
    return trainer.args.save_only_model or not getattr(trainer, "is_distributed_loading_by_transformers", False)


def all_ranks_are_saving() -> bool:
    """Whether Trainer's own saving is under way, and not only that of a subclass."""
    own = (CHECKPOINT_SAVER, Trainer.__module__)
    return any((frame.f_code.co_name, frame.f_globals.get("__name__")) == own for frame in frames())


def saves_only_shards(trainer: Trainer) -> bool:
    """Under FSDP with a sharded state dict, `save_model` writes nothing."""
    return trainer.is_fsdp_enabled and "FULL" not in str(trainer.accelerator.state.fsdp_plugin.state_dict_type)


def save_fsdp_shards(trainer: Trainer) -> Path:
    """As a checkpoint holds the model, but into the output folder."""
    accelerator = trainer.accelerator
    folder = trainer.args.output_dir or "."
    save_fsdp_model(accelerator.state.fsdp_plugin, accelerator, trainer.model, folder, adapter_only=True)
    return Path(folder, f"{FSDP_MODEL_NAME}_0")


def checkpoint_folder(trainer: Trainer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Path | None:
    """The checkpoint that a call of `save_model` is for, if any. Reads Trainer's private `_internal_call`."""
    folder = args[0] if args else kwargs.get("output_dir")
    name = f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}"
    return Path(folder) if kwargs.get("_internal_call") and folder is not None and Path(folder).name == name else None
