"""Each finder returns the rate of each way to read it, and the steps that it took. None sees test data."""

import math
import tempfile
from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

import autodrop

from ..regret.corpora import Batch
from ..regret.detour import detour
from ..regret.tasks import MuonTask, TrainerTask
from ..regret.trainer.fit import trainer_for
from ..regret.trainer.same_batches import trainer_with_the_loops_batches
from ..regret.training import Training

Answer = dict[str, Any]
RANGE_TEST_STEPS = 100  # the default of both libraries
SEARCHED = 100  # times the usual rate, to either side
OPTUNA_TRIALS = 10
OPTUNA_SHARE = 0.25  # of the run, for a trial that is not pruned
SCORED_BATCHES = 2


def find_lr(training: Training) -> Answer:
    through = trainer_for if isinstance(training.task, TrainerTask) else trainer_with_the_loops_batches
    with through(training, warmup_steps=training.task.steps // 10) as trainer:
        if isinstance(training.task, MuonTask):
            trainer.optimizer = training.usual_optimizer()
        found = autodrop.find_lr(trainer)
    trials = [[trial["round"], trial["rate"], trial["losses"]] for trial in found.trials]
    steps = sum(len(losses) for _, _, losses in trials)
    return {"rates": {"": found.rate}, "range": [found.low, found.high], "steps": steps, "trials": _rounded(trials)}


def lightning(training: Training) -> Answer:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.tuner import Tuner

    class Module(LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.model = training.model

        def training_step(self, batch: Batch) -> Tensor:
            return _loss(self.model(batch[0]), batch[1])

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return training.usual_optimizer()

        def optimizer_step(self, epoch: int, index: int, optimizer: Any, closure: Callable[[], Any]) -> None:
            closure()  # Muon's step takes none
            if training.task.clips:
                torch.nn.utils.clip_grad_norm_(training.parameters, 1.0)
            optimizer.step()

    with tempfile.TemporaryDirectory() as folder:
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(default_root_dir=folder, **quiet)
        batches = torch.utils.data.DataLoader(list(islice(training.batches, 2 * RANGE_TEST_STEPS)), batch_size=None)
        curve = Tuner(trainer).lr_find(Module(), batches, num_training=RANGE_TEST_STEPS, update_attr=False)
    rates = {f"skip_begin={skipped}": curve.suggestion(skip_begin=skipped) for skipped in (10, 25, 40, 55)}
    points = list(zip(curve.results["loss"], curve.results["lr"], strict=True))[40:]  # its smoothing starts too low
    rates["a tenth of the rate at the lowest loss"] = min(points)[1] / 10 if points else None
    return {"rates": rates, "steps": len(curve.results["lr"])}


def fastai(training: Training) -> Answer:
    from fastai.callback import schedule
    from fastai.callback.training import GradientClip
    from fastai.data.core import DataLoaders
    from fastai.learner import Learner
    from fastai.optimizer import OptimWrapper

    batches = torch.utils.data.DataLoader(list(islice(training.batches, RANGE_TEST_STEPS)), batch_size=None)
    readings = (schedule.valley, schedule.slide, schedule.steep, schedule.minimum)
    with tempfile.TemporaryDirectory() as folder:
        learner = Learner(DataLoaders(batches, batches), training.model, loss_func=_loss, path=folder)
        learner.opt = OptimWrapper(opt=training.usual_optimizer())
        learner.add_cbs([GradientClip(1.0)] * training.task.clips)
        with learner.no_bar():
            found = learner.lr_find(num_it=RANGE_TEST_STEPS, show_plot=False, suggest_funcs=readings)
    return {"rates": {name: float(rate) for name, rate in found._asdict().items()}, "steps": len(learner.recorder.lrs)}


def optuna(training: Training) -> Answer:
    """Short runs with their own warm-up and decay, which are scored on validation batches and may end at a third."""
    import optuna
    import transformers

    usual, steps, taken = training.task.usual_rate, round(OPTUNA_SHARE * training.task.steps), []
    scored = list(islice(training.data.batches("validation"), SCORED_BATCHES))

    @torch.no_grad()
    def score() -> float:
        loss = sum(_loss(training.model.eval()(inputs), labels).item() for inputs, labels in scored)
        training.model.train()
        return loss if math.isfinite(loss) else math.inf

    def objective(trial: optuna.Trial) -> float:
        training.rate = trial.suggest_float("rate", usual / SEARCHED, usual * SEARCHED, log=True)
        optimizer = training.usual_optimizer()
        scheduler = transformers.get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
        with detour(training):
            for step in range(1, steps + 1):
                taken.append(training.step(optimizer))
                scheduler.step()
                if step == steps // 3:
                    trial.report(score(), step)
                    if trial.should_prune():
                        break
            last = score() if step == steps else None
        if last is None:
            raise optuna.TrialPruned
        return last

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(n_startup_trials=4, seed=torch.initial_seed())
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.MedianPruner(n_startup_trials=1))
    study.enqueue_trial({"rate": usual})
    study.optimize(objective, OPTUNA_TRIALS)
    return {"rates": {"": study.best_params["rate"]}, "steps": len(taken)}


def _loss(logits: Tensor, labels: Tensor) -> Tensor:
    return functional.cross_entropy(logits.flatten(0, -2), labels.flatten())


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.5g}") if isinstance(value, float) else value


METHODS: dict[str, Callable[[Training], Answer]] = {
    "find-lr": find_lr,
    "lightning": lightning,
    "fastai": fastai,
    "optuna": optuna,
}
