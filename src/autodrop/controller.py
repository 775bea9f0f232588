"""AutoDrop in a loop of the user's own."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn, SupportsFloat, TypeVar

import torch
from torch import nn

from .checkpoint.schema import Record
from .config import AutoDropConfig, make_config
from .guarding.probe import Probe
from .hosts.accelerate import AccelerateHost
from .hosts.assembly import Training
from .hosts.attachment import Attachment
from .hosts.loop import Host
from .hosts.loop_rehearsal import rehearse_a_loop
from .rehearsal.muting import is_rehearsing

if TYPE_CHECKING:
    from accelerate import Accelerator

Batch = TypeVar("Batch")


class AutoDropController:
    """Sets the learning rate of your own training loop. Call `step()` where `scheduler.step()` would stand.

    Args:
        model, optimizer: as `accelerator.prepare` returned them, or plain PyTorch ones. A list of optimizers, such
            as Muon and AdamW, counts as one.
        config: the options; they may also be given, or overridden, as keywords.
        accelerator: lets the controller join `save_state`, `load_state` and the trackers.
        total_steps: optimizer steps in the run, whatever the number of processes; `None` for an open-ended run.
        warmup_steps: steps of linear warm-up from zero. By default the warm-up of `scheduler`, or none.
        steps_per_epoch: optimizer steps in an epoch, the default `interval` of `policy="paper"`.
        scheduler: a scheduler that you go on stepping. One that `accelerator` prepared is found by itself.
        output_dir: where to keep the file that `autodrop plot` and `autodrop show` read while the run goes on.
            By default the accelerator's `project_dir`, or nowhere.
        probe: returns the loss on a few fixed batches, by which `recover` tells damaged weights from harder data.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer],
        config: AutoDropConfig | None = None,
        *,
        accelerator: "Accelerator | None" = None,
        total_steps: int | None = None,
        warmup_steps: int | None = None,
        steps_per_epoch: int | None = None,
        scheduler: Any = None,
        output_dir: str | os.PathLike[str] | None = None,
        probe: Probe | None = None,
        **options: Any,
    ) -> None:
        training = Training(
            model=model,
            optimizer=optimizer,
            config=make_config(config, options),
            total_steps=total_steps,
            warmup_steps=warmup_steps,
            steps_per_epoch=steps_per_epoch,
            scheduler=scheduler,
            output_dir=output_dir,
            probe=probe,
        )
        self._host = Host() if accelerator is None else AccelerateHost(accelerator)
        self._attachment = Attachment(training, self._host)
        self.config = training.config

    @property
    def history(self) -> list[Record]:
        """One record for each measurement: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._attachment.loading_run.reporter.history

    @property
    def is_finished(self) -> bool:
        """Whether the last step is done: that of the ramp that `finish` or `time_limit` began, or `total_steps`."""
        return self._attachment.run.is_finished

    def get_last_lr(self) -> list[float]:
        """Each group's rate for the next optimizer step."""
        return self._attachment.run.rate.rates()

    def rehearse(self, train_step: Callable[[Batch], Any], batches: Iterable[Batch]) -> Iterable[Batch]:
        """Find the rate by trying the first steps at a few, and put everything back. Call it on all ranks.

        `train_step(batch)` is your whole step, and returns the loss. After a resume, this does nothing.
        It returns `batches`, or for an iterator one that begins with the batches which were taken from it.
        """
        if not callable(train_step) or isinstance(train_step, nn.Module):
            raise TypeError(f"AutoDrop: train_step must be a function of a batch, not a {type(train_step).__name__}.")
        self._attachment.refuse_unless_free_to("rehearse")
        run = self._attachment.run
        self._host.has_offered_a_step = True
        return rehearse_a_loop(run, self._host.accelerator, train_step, batches) if run.may_rehearse() else batches

    def step(self, loss: torch.Tensor | float | None = None) -> None:
        """Count the optimizer's step, if it took one; measure when that is due; and set the next rate.

        With the step's training `loss`, a spike is seen too. Pass it on all ranks or on none.
        """
        self._attachment.step(loss)

    def finish(self, steps: int | None = None) -> None:
        """Average, and ramp the rate to zero over the next `steps`: by default a tenth of those so far.

        One rank's call is enough. Go on calling `step()` until `is_finished`.
        """
        self._attachment.finish(steps)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """The model holds the running average inside the block. With sharded weights, enter it on all ranks."""
        if not self.config.keep_average:
            raise RuntimeError("AutoDrop: averaged() needs a running average. Set keep_average=True.")
        self._attachment.refuse_if_closed()
        with self._attachment.average.in_the_model():
            yield

    def log(self, values: Mapping[str, SupportsFloat]) -> None:
        """Keep `loss` and `eval_*` values of the present step for `autodrop plot`. Only the main process's count."""
        if not is_rehearsing():
            self._attachment.loading_run.reporter.run_file.note_values(values)

    def close(self) -> None:
        """End the run: give the verdict, let go of the optimizer, and free all tensors. `history` stays."""
        self._attachment.close()

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, in plain types and CPU tensors."""
        return self._attachment.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self._attachment.load_state_dict(state_dict)

    def save_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Write the state into a checkpoint's folder, as `accelerator.save_state` does.

        Call it on all ranks. Where each holds the whole model, as under DDP, the main one is enough.
        """
        self._attachment.save(checkpoint_dir)

    def load_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Read what `save_state` wrote, as `accelerator.load_state` does. Call it on all ranks."""
        self._attachment.load(checkpoint_dir, has_its_model=False)

    def __enter__(self) -> "AutoDropController":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.close() if error_type is None else self._attachment.release()

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError(
            "AutoDrop: a controller cannot be copied or pickled, as it is tied to a live model and optimizer. "
            "Take its state_dict(), and load that into a new controller."
        )
