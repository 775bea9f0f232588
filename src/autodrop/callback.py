"""AutoDrop as a callback of Trainer."""

from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .checkpoint.schema import Record
from .config import AutoDropConfig, make_config
from .guarding.probe import Probe, check_probe
from .hosts.assembly import Training
from .hosts.attachment import Attachment
from .hosts.trainer import TrainerHost
from .hosts.trainer_card import correct_later_cards
from .hosts.trainer_internals import can_save_checkpoints, evaluates_now, find_trainer, steps_per_epoch
from .reporting import messages


class AutoDrop(TrainerCallback):
    """Takes over the decay of a Trainer's learning rate: `Trainer(..., callbacks=[AutoDrop])`.

    Takes an `AutoDropConfig`, its fields as keywords, or both. `probe` returns the loss on a few fixed batches, by
    which `recover` then scores weights in place of the latest training batches.
    """

    def __init__(self, config: AutoDropConfig | None = None, *, probe: Probe | None = None, **options: Any) -> None:
        check_probe(probe)
        self._probe = probe
        self.config = make_config(config, options)
        self._run: tuple[Attachment, TrainerHost] | None = None
        self._history: list[Record] = []

    @property
    def history(self) -> list[Record]:
        """One record for each measurement of the latest run: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._history

    def finish(self, steps: int | None = None) -> None:
        """Average, and ramp the rate to zero over the next `steps`: by default a tenth of those so far.

        Trainer then evaluates, saves and stops. One rank's call is enough.
        """
        if (run := self._run) is None:
            raise RuntimeError("AutoDrop: there is no run to finish. Call finish() while Trainer.train() runs.")
        run[0].finish(steps)

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        trainer, loop = find_trainer(self)
        callbacks = [callback for callback in trainer.callback_handler.callbacks if isinstance(callback, AutoDrop)]
        if sum(not callback.config.observe for callback in callbacks) > 1:
            raise ValueError("AutoDrop stands twice among this Trainer's callbacks. Remove one, or set observe=True.")
        if sum(callback.config.keep_average for callback in callbacks) > 1:
            raise ValueError("AutoDrop: a Trainer can evaluate only one average. Set keep_average=True only once.")
        earlier = None if self._run is None else self._run[1]
        self._close()  # a run that raised never got to its end
        assert trainer.optimizer is not None
        host = TrainerHost(trainer, loop, earlier=earlier)
        training = Training(
            model=trainer.model_wrapped,
            optimizer=trainer.optimizer,
            config=self.config,
            total_steps=state.max_steps,
            steps_per_epoch=steps_per_epoch(trainer),
            scheduler=trainer.lr_scheduler,
            probe=self._probe,
        )
        self._run = Attachment(training, host), host
        host.note_start()
        self._history = host.run.reporter.history
        control.should_training_stop |= host.was_over

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._run is None:
            return
        host = self._run[1]
        host.catch_up()
        if host.run.has_ended_on_request:
            control.should_training_stop = True
            control.should_log |= args.logging_strategy != "no"
            control.should_save |= can_save_checkpoints(host.trainer)
            control.should_evaluate |= evaluates_now(host.trainer)
        control.should_evaluate &= host.has_time_to_evaluate

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._run is None:
            return
        host = self._run[1]
        control.should_evaluate &= host.has_time_to_evaluate
        if host.run.has_ended_on_request or host.was_over:
            # Neither is done twice. With save_strategy="best", Trainer may have passed over the save.
            control.should_evaluate = False
            control.should_save = host.saved_step != state.global_step and can_save_checkpoints(host.trainer)

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._run is None or (host := self._run[1]).saved_step == state.global_step:
            return
        # A subclass has saved without `save_model`, or has called that on other ranks alone.
        run = host.run
        folder = Path(args.output_dir or ".", f"checkpoint-{state.global_step}")
        seen = [args.should_save and folder.is_dir()]
        if any(seen if run.followed.layout.is_replicated else run.ranks.gather(seen[0])):
            host.save(folder)
        elif host.saved_step is None:
            messages.warn_of_other_checkpoints(run.log)
        host.saved_step = state.global_step

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        host = None if self._run is None else self._run[1]
        self._close()
        if host is not None and host.run.reporter.verdict:
            correct_later_cards(host.trainer, host.run.reporter)
        if host is not None and host.run.has_ended_on_request and not can_save_checkpoints(host.trainer):
            host.trainer.save_model()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_run": None}  # a copy keeps the options and the history, and is no part of the run

    def _close(self) -> None:
        run, self._run = self._run, None
        if run is not None:
            run[0].close()
