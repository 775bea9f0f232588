"""What real trackers hold after a run. Weights & Biases and MLflow are tested where they are installed."""

import os

import pytest
from accelerate import Accelerator
from helpers import Loop, make_trainer, rows

from autodrop import AutoDrop, summarize

CURVES = {"angle", "lr", "drops", "averaging"}


def ours(names):
    return {name.partition("autodrop/")[2].removesuffix("/text_summary"): name for name in names if "autodrop/" in name}


def tensorboard(folder):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    os.environ["TENSORBOARD_LOGGING_DIR"] = str(folder / "board")
    yield
    (path,) = folder.rglob("events.out.*")
    board = events.EventAccumulator(str(path)).Reload()
    texts = {
        name: board.Tensors(tag)[-1].tensor_proto.string_val[0].decode()
        for name, tag in ours(board.Tags()["tensors"]).items()
    }
    yield (
        set(ours(board.Tags()["scalars"])),
        dict(line[2:].split(": ") for line in texts.pop("settings").splitlines()),
        texts,
    )


def wandb(folder):
    os.environ.update(WANDB_MODE="offline", WANDB_DIR=str(folder), WANDB_ERROR_REPORTING="false")
    wandb = pytest.importorskip("wandb")
    yield
    summary, settings = dict(wandb.run.summary), wandb.run.config["autodrop"]
    wandb.teardown()
    values = {name: summary[key] for name, key in ours(summary).items()}
    texts = {name: value for name, value in values.items() if isinstance(value, str)}
    yield values.keys() - texts.keys(), settings, texts


def mlflow(folder):
    os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_ALLOW_FILE_STORE="true")
    mlflow = pytest.importorskip("mlflow")
    mlflow.set_tracking_uri(folder / "mlruns")
    mlflow.set_experiment("test")
    yield
    mlflow.end_run()
    data = mlflow.last_active_run().data
    texts = {path.stem: path.read_text() for path in folder.rglob("autodrop/*.md")}
    yield set(ours(data.metrics)), {name: data.params[key] for name, key in ours(data.params).items()}, texts


def through_trainer(folder, name):
    make_trainer(folder, [AutoDrop], data=rows(400), max_steps=100, learning_rate=3.0, report_to=name).train()


def through_a_loop(folder, name):
    accelerator = Accelerator(cpu=True, log_with=name, project_dir=folder)
    accelerator.init_trackers("test")
    Loop(lr=3.0, total_steps=100, accelerator=accelerator).rehearse().run(100)


@pytest.mark.parametrize("train", [through_trainer, through_a_loop])
@pytest.mark.parametrize("tracker", [tensorboard, wandb, mlflow])
def test_curves_are_curves_and_the_rest_is_settings_and_text(tmp_path, tracker, train, warned):
    next(reader := tracker(tmp_path))
    train(tmp_path, tracker.__name__)
    curves, settings, texts = next(reader)
    summary = summarize(tmp_path)
    assert curves == CURVES and "tracker" not in warned()
    expected = {"given_lr": 3.0, "found_lr": summary["found_lr"], "policy": "auto", "find_lr": False}
    assert {name: str(settings[name]) for name in expected} == {name: str(value) for name, value in expected.items()}
    assert texts.keys() == {"trials", "decisions", "verdict"} and "\n| 3 | " in texts["trials"]
    assert texts["verdict"].splitlines() == [f"- {line}" for line in summary["verdict"]]
    assert f"| {summary['ramp_start']} | drop |" in texts["decisions"]


def test_a_tracker_that_fails_costs_only_a_warning(tmp_path, monkeypatch, warned):
    pytest.importorskip("tensorboard")
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_text", lambda *_: 1 / 0)
    through_a_loop(tmp_path, "tensorboard")
    assert warned().count("did not take AutoDrop's text") == 1 and summarize(tmp_path)["verdict"]
