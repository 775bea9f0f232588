"""Gives a tracker what is no curve: settings and text. Each has its own calls for those."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..class_names import is_a
from ..reporting.tracking import Tracker


class _TensorBoard:
    def __init__(self, writer: Any) -> None:
        self._writer = writer

    def settings(self, values: Mapping[str, Any]) -> None:
        """As text, like Trainer's own. `add_hparams` would begin another run."""
        self.text("settings", "\n".join(f"- {name}: {value}" for name, value in values.items()), 0)

    def text(self, name: str, markdown: str, step: int) -> None:
        self._writer.add_text(f"autodrop/{name}", markdown, step)
        self._writer.flush()


class _WeightsAndBiases:
    def __init__(self, run: Any) -> None:
        self._run = run

    def settings(self, values: Mapping[str, Any]) -> None:
        self._run.config.update({"autodrop": dict(values)}, allow_val_change=True)

    def text(self, name: str, markdown: str, step: int) -> None:
        self._run.summary[f"autodrop/{name}"] = markdown


class _MLflow:
    def __init__(self, run: Any) -> None:
        from mlflow import MlflowClient

        self._client, self._run = MlflowClient(), run.info.run_id

    def settings(self, values: Mapping[str, Any]) -> None:
        """A resumed run has them already, and refuses others."""
        known = self._client.get_run(self._run).data.params
        for name, value in values.items():
            if f"autodrop/{name}" not in known:
                self._client.log_param(self._run, f"autodrop/{name}", value)

    def text(self, name: str, markdown: str, step: int) -> None:
        self._client.log_text(self._run, markdown, f"autodrop/{name}.md")


def of_callbacks(callbacks: list[Any]) -> Iterator[Tracker]:
    """Reads the private `_wandb` and `_ml_flow` of transformers' callbacks."""
    for callback in callbacks:
        if is_a(callback, "TensorBoardCallback") and callback.tb_writer is not None:
            yield _TensorBoard(callback.tb_writer)
        elif is_a(callback, "WandbCallback") and (run := getattr(callback._wandb, "run", None)) is not None:
            yield _WeightsAndBiases(run)
        elif is_a(callback, "MLflowCallback") and (run := callback._ml_flow.active_run()) is not None:
            yield _MLflow(run)


def of_accelerator(accelerator: Any) -> Iterator[Tracker]:
    kinds: dict[str, Callable[[Any], Tracker]] = {
        "tensorboard": _TensorBoard,
        "wandb": _WeightsAndBiases,
        "mlflow": _MLflow,
    }
    return (kinds[tracker.name](tracker.tracker) for tracker in accelerator.trackers if tracker.name in kinds)
