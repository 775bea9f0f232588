"""`autodrop plot` and `autodrop show`, on what real runs leave on disk."""

import json
import os
import shutil
import subprocess
import sys
from multiprocessing import get_context
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from accelerate import Accelerator
from accelerate.utils import ProjectConfiguration
from helpers import (
    EVERY_STEP,
    QUICK_PAPER,
    Loop,
    Puppet,
    Recorder,
    Regressor,
    angles,
    batch,
    events,
    logged,
    make_trainer,
    rows,
)
from PIL import Image
from transformers import TrainerCallback

from autodrop import AutoDrop, AutoDropController, plot, summarize
from autodrop.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVING = {"save_strategy": "steps", "save_steps": 10, "eval_strategy": "steps", "eval_steps": 5, "warmup_steps": 3}


def train(folder, options=QUICK_PAPER, callbacks=(), **arguments):
    """The trainer, AutoDrop's history, and the rates that the optimizer used."""
    recorder, autodrop = Recorder(), [] if options is None else [AutoDrop(**options)]
    trainer = make_trainer(folder, [recorder, *autodrop, *callbacks], **{**SAVING, **arguments})
    trainer.train()
    trainer.save_state()
    return trainer, autodrop and autodrop[0].history, recorder.rates


def without_run_files(folder):
    for path in folder.rglob("autodrop_run.json"):
        path.unlink()


def decisions(summary):
    return [(decision["step"], decision["event"], decision["reason"]) for decision in summary["decisions"]]


def decided(history, last_step=np.inf):
    return [(r["step"], r["event"], r["reason"]) for r in history if r["event"] and r["step"] <= last_step]


def marks(panel, kind):
    paths = [path for found in panel.collections if found.get_gid() == kind for path in found.get_paths()]
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in paths]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def failure(*argv):
    with pytest.raises(SystemExit) as caught:
        main(list(map(str, argv)))
    assert "\n" not in caught.value.code
    return caught.value.code


@pytest.mark.parametrize(
    ("place", "steps"),
    [
        ("", 30),
        ("trainer_state.json", 30),
        ("autodrop_run.json", 30),
        ("checkpoint-20", 20),
        ("checkpoint-20/trainer_state.json", 20),
        ("checkpoint-20/autodrop", 20),
    ],
)
@pytest.mark.parametrize("has_run_files", [True, False], ids=["run files", "log and checkpoints only"])
def test_every_way_to_name_a_run_gives_its_decisions_and_rates(tmp_path, place, steps, has_run_files):
    _, history, rates = train(tmp_path, logging_steps=7)
    if not has_run_files and place != "autodrop_run.json":
        without_run_files(tmp_path)
    summary = summarize(tmp_path / place)
    assert decisions(summary) == decided(history, steps) != []
    assert summary["rates"] == pytest.approx(rates[:steps], rel=1e-12)
    assert summary["settings"]["factor"] == 0.5
    drop = next(decision for decision in summary["decisions"] if decision["event"] == "drop")
    assert (drop["lr_before"], drop["lr"]) == (0.05, 0.025)


def test_a_log_alone_gives_drops_and_windows_and_says_what_it_lacks(tmp_path, capsys):
    _, history, rates = train(tmp_path / "run")
    (tmp_path / "mail").mkdir()
    log = shutil.copy(tmp_path / "run/trainer_state.json", tmp_path / "mail")
    summary = summarize(log)
    assert (events(summary["decisions"]), summary["rates_recorded_from"]) == (events(history), None)
    assert summary["rates"] == pytest.approx(rates)
    assert marks(plot(log).axes[0], "averaging") == marks(plot(tmp_path / "run").axes[0], "averaging")
    main(["show", log])
    assert "holds no reasons" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({**QUICK_PAPER, "keep_schedule": True}, {"lr_scheduler_type": "cosine"}),
        ({**QUICK_PAPER, "observe": True}, {"gradient_accumulation_steps": 2}),
    ],
    ids=["ramp", "kept cosine", "observed"],
)
def test_rates_are_those_used_also_across_a_resume(tmp_path, options, arguments, capsys):
    _, _, rates = train(tmp_path / "first", options, logging_steps=11, **arguments)
    trainer = make_trainer(tmp_path / "second", [AutoDrop(**options)], **SAVING, **arguments)
    trainer.train(str(tmp_path / "first/checkpoint-10"))
    for name in ("first", "second"):
        capsys.readouterr()
        main(["show", "--json", str(tmp_path / name)])
        summary = json.loads(capsys.readouterr().out)
        assert (summary["rates"], summary["rates_recorded_from"]) == (pytest.approx(rates, rel=1e-13, abs=0), 1)
    assert summary["near_misses"] == summarize(tmp_path / "first")["near_misses"]


def test_a_long_warm_up_hold_and_ramp_are_kept_as_their_corners(tmp_path):
    puppet = Puppet([1.0], total_steps=5000, warmup_steps=700, min_lr=1e-3, output_dir=tmp_path)
    used = []
    for step in range(5000):
        used += puppet.controller.get_last_lr()
        puppet.move_to([step])
    assert summarize(tmp_path)["rates"] == pytest.approx(used, rel=1e-12, abs=0)
    assert len(json.loads((tmp_path / "autodrop_run.json").read_text())["rates"]) <= 8


def test_replayed_rates_give_the_same_weights_when_nothing_is_averaged(tmp_path):
    found = Loop(output_dir=tmp_path, total_steps=40, warmup_steps=4, **{**QUICK_PAPER, "delay": 1}).run(40)
    rates, model = summarize(tmp_path)["rates"], Regressor()
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0, momentum=0.5)
    for step, rate in enumerate(rates):
        optimizer.param_groups[0]["lr"] = rate
        model(**batch(step))["loss"].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert len(events(found.controller.history)) > 1
    torch.testing.assert_close(model.state_dict(), found.model.state_dict(), rtol=0, atol=1e-7)


def test_both_replays_of_the_manual_give_a_rescued_runs_result(tmp_path, monkeypatch):
    def loss_of(callbacks, model=None, optimizers=(None, None), learning_rate=3.0):
        arguments = {"max_steps": 300, "warmup_steps": 30, "per_device_train_batch_size": 16}
        options = {"trainer_options": {"optimizers": optimizers}, "learning_rate": learning_rate}
        trainer = make_trainer(tmp_path, callbacks, model or Regressor(hidden=40), rows(4800), **options, **arguments)
        trainer.train()
        return trainer.model(**batch(-1, 2000))["loss"].item()

    loss, summary = loss_of([AutoDrop]), summarize(tmp_path)
    assert loss_of([AutoDrop(early_drop=False)], learning_rate=summary["found_lr"]) == loss
    monkeypatch.chdir(tmp_path)
    Path("schedule.json").write_text(json.dumps(summary))
    model = Regressor(hidden=40)
    names = {"optimizer": torch.optim.AdamW(model.parameters(), 3.0, weight_decay=0)}
    exec((FIXTURES.parents[1] / "docs/viewing.md").read_text().split("```python")[1].partition("```")[0], names)
    assert loss_of([], model, (names["optimizer"], names["scheduler"])) == pytest.approx(loss, rel=0.003)


def test_a_ramp_after_many_drops_is_drawn_down_to_zero(tmp_path):
    loop = Loop(output_dir=tmp_path, **{**EVERY_STEP, "interval": 4}).run(40)
    loop.controller.finish(10)
    loop.run(10)
    rate = plot(tmp_path).axes[1]
    assert (rate.get_yscale(), rate.get_ylim()[0], rate.lines[0].get_xdata()[-1]) == ("symlog", 0, 50)


def test_panels_hold_the_logged_values_and_mark_the_decisions(tmp_path):
    trainer, history, _ = train(tmp_path / "with")
    plain, _, plain_rates = train(tmp_path / "without", None)
    figure = plot(tmp_path / "with", tmp_path / "without")
    loss, rate, evaluation, angle = figure.axes
    np.testing.assert_array_equal(angle.lines[0].get_ydata(), np.array(angles(history), float))
    assert list(rate.lines[1].get_ydata()) == plain_rates
    assert [list(line.get_ydata()) for line in loss.lines] == [logged(trainer, "loss"), logged(plain, "loss")]
    assert (evaluation.get_ylabel(), list(evaluation.lines[0].get_xdata())) == ("eval_loss", [5, 10, 15, 20, 25, 30])
    windows = list(zip(events(history, "saturated"), [*events(history), 30], strict=False))
    for panel in figure.axes:
        assert marks(panel, "drops") == [(step, step) for step in events(history)]
        assert marks(panel, "averaging") == windows
    assert legend(figure) == ["with", "without", "averaging", "drop"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_an_observed_run_has_no_windows(tmp_path):
    train(tmp_path, {**QUICK_PAPER, "observe": True})
    figure = plot(tmp_path)
    assert (marks(figure.axes[0], "averaging"), legend(figure)[1:]) == ([], ["saturation observed"])


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")])
def test_writes_each_format(tmp_path, suffix, start):
    main(["plot", str(FIXTURES / "format-2/auto"), "-o", str(tmp_path / f"new/run.{suffix}")])
    assert (tmp_path / f"new/run.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format-*/*")), ids=str)
def test_released_checkpoints_are_shown(fixture):
    saved, summary = json.loads((fixture / "autodrop/state.json").read_text()), summarize(fixture)
    assert decisions(summary) == decided(saved["history"])
    assert len(summary["rates"]) == saved["steps"]
    assert np.isfinite(summary["rates"]).all()
    if fixture.name in ("climbing", "searching") or fixture.match("format-3/auto") or "trainer" in fixture.name:
        assert max(summary["rates"][:3]) < saved["rate"]["peaks"][0] / 10  # they sought their rate from below
    else:
        warmup_steps, peak = saved["rate"]["warmup_steps"], saved["rate"]["peaks"][0]
        expected = [peak * min(1, step / warmup_steps) if warmup_steps else peak for step in range(3)]
        assert summary["rates"][:3] == expected


def test_a_record_of_a_ladder_still_gives_its_rate_and_its_scores():
    assert summarize(FIXTURES / "format-6/trainer-lowered")["found_lr"] == 0.022
    assert summarize(FIXTURES / "format-6/trainer-lowered/autodrop/state.json")["found_lr"] == 0.022
    assert len(plot(FIXTURES / "format-6/trainer-lowered").axes[-1].lines[0].get_xdata()) == 7


@pytest.mark.parametrize("save_strategy", ["no", "steps"])
def test_a_running_job_is_shown_and_not_the_earlier_run_in_its_folder(tmp_path, save_strategy, monkeypatch):
    monkeypatch.setattr("autodrop.reporting.run_file.SHARE_OF_TIME", 1e9)
    train(tmp_path, {}, max_steps=50)
    seen = []

    class Look(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step == 25:
                seen.extend([summarize(tmp_path), plot(tmp_path)])

    _, history, rates = train(tmp_path, callbacks=[Look()], save_strategy=save_strategy)
    assert (decisions(seen[0]), seen[0]["rates"]) == (decided(history, 25), pytest.approx(rates[:25]))
    assert len(seen[1].axes[0].lines[0].get_xdata()) == 24


def test_the_last_log_lines_and_the_ramp_are_shown_when_trainer_saved_nothing(tmp_path, capsys):
    trainer = make_trainer(tmp_path, [AutoDrop], eval_strategy="steps", eval_steps=10)
    trainer.train()
    losses = [list(panel.lines[0].get_ydata()) for panel in plot(tmp_path).axes[:3:2]]
    assert losses == [logged(trainer, "loss"), logged(trainer, "eval_loss")]
    main(["show", str(tmp_path)])
    assert "rate 0.0375 on a ramp to 0 at the last step" in capsys.readouterr().out


def test_a_later_run_without_autodrop_is_not_taken_for_the_earlier_one(tmp_path):
    train(tmp_path, save_strategy="no")
    train(tmp_path, None, save_strategy="no")
    for place in (tmp_path, tmp_path / "trainer_state.json"):
        assert (summarize(place)["uses_autodrop"], summarize(place)["decisions"]) == (False, [])


def test_a_checkpoint_that_is_being_written_is_passed_over(tmp_path):
    train(tmp_path, None)
    (tmp_path / "trainer_state.json").unlink()
    (tmp_path / "checkpoint-30/trainer_state.json").write_text('{"global_step": 3')
    summary = summarize(tmp_path)
    assert summary["steps"] == 20
    assert "checkpoint-30/trainer_state.json is cut off" in summary["notes"][0]


def test_accelerate_loop_is_shown_from_its_project_and_its_checkpoints(tmp_path):
    project = ProjectConfiguration(str(tmp_path), automatic_checkpoint_naming=True)
    accelerator, model = Accelerator(cpu=True, project_config=project), Regressor()
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1))
    controller = AutoDropController(model, optimizer, accelerator=accelerator, total_steps=20, **QUICK_PAPER)
    losses = []
    for step in range(20):
        accelerator.backward(loss := model(**batch(step))["loss"])
        optimizer.step()
        controller.step()
        optimizer.zero_grad()
        controller.log({"loss": loss})
        losses.append(loss.item())
        if step == 14:
            accelerator.save_state()
    controller.log({"eval_f1": 0.5})
    assert decisions(summarize(tmp_path)) == decided(controller.history) != []
    assert [list(panel.lines[0].get_ydata()) for panel in plot(tmp_path).axes[:3:2]] == [losses, [0.5]]
    (tmp_path / "autodrop_run.json").unlink()
    assert list(plot(tmp_path).axes[0].lines[0].get_ydata()) == losses[:15]
    with pytest.raises(TypeError, match="cannot log note='fine'"):
        controller.log({"note": "fine"})


def test_trouble_with_the_run_file_never_stops_training(tmp_path, warned):
    (tmp_path / "file").touch()
    whole = Loop(output_dir=tmp_path / "file/out", **QUICK_PAPER).run(10)
    assert warned().count("cannot write") == 1
    whole.controller.save_state(tmp_path / "saved")
    (tmp_path / "saved/autodrop_run.json").write_text("{")
    resumed = Loop(output_dir=tmp_path / "out", **QUICK_PAPER)
    resumed.controller.load_state(tmp_path / "saved")
    resumed.run(5).controller.close()
    assert "Training is not affected" in warned()
    summary = summarize(tmp_path / "out")
    assert summary["rates_recorded_from"] == 11
    assert summary["rates"] == whole.rates + resumed.rates


def test_a_controller_that_never_steps_leaves_the_record_alone(tmp_path):
    Loop(output_dir=tmp_path, total_steps=10).run(10)
    idle = Loop(output_dir=tmp_path).controller
    idle.log({"eval_loss": 1})
    idle.close()
    assert summarize(tmp_path)["steps"] == 10


@pytest.mark.parametrize("turns", [[0, 1] * 20, [0] * 20 + [1] * 20, [1] * 10 + [0] * 20 + [1] * 10])
def test_runs_that_share_a_folder_each_keep_their_record(tmp_path, turns):
    loops = [Loop(output_dir=tmp_path, total_steps=total) for total in (100, 200)]
    for index in turns:
        loops[index].run(1)
    for loop in loops:
        loop.controller.close()
    records = [summarize(path) for path in tmp_path.iterdir()]
    assert sorted((record["total_steps"], record["steps"]) for record in records) == [(100, 20), (200, 20)]
    assert "also holds the record of another run: autodrop_1_run.json" in summarize(tmp_path)["notes"][0]


def test_and_so_does_one_that_began_before_another_process_did(tmp_path):
    loop = Loop(output_dir=tmp_path, total_steps=100).run(5)
    other = get_context("fork").Process(target=lambda: Loop(output_dir=tmp_path, total_steps=7).run(7))
    other.start(), other.join()
    loop.run(5).controller.close()
    assert [summarize(tmp_path / name)["steps"] for name in ("autodrop_run.json", "autodrop_1_run.json")] == [7, 10]


def turn(puppet, degrees):
    """Moves of unit length, each at the next of these angles to the one before."""
    headings = np.radians(np.cumsum([0, *degrees]))
    for point in np.cumsum(np.column_stack([np.cos(headings), np.sin(headings)]), axis=0):
        puppet.move_to(point)
    puppet.controller.close()


def test_with_no_decision_the_closest_and_the_latest_gap_are_shown(tmp_path, capsys):
    turn(Puppet([0.0, 0.0], policy="paper", interval=1, threshold=0.5, output_dir=tmp_path), [40, 50, 52, 59])
    summary = summarize(tmp_path)
    assert [(miss["step"], round(miss["degrees"], 3)) for miss in summary["near_misses"]] == [(4, 1.5)]
    assert summary["gap"]["degrees"] == pytest.approx(6.5, abs=1e-3)
    main(["show", str(tmp_path)])
    lines = capsys.readouterr().out.partition("\n\nVerdict:")[0].splitlines()
    assert lines[-3] == "No decision, after 5 measurements."
    assert "1.5° short: the angle, 52.00°, moved by 2°, and a saturation needs less than 0.5°" in lines[-2]


def test_gap_of_auto_is_to_the_level_and_of_smoothed_to_the_rise(tmp_path):
    # On a circle, spans of five moves meet at five times the turn.
    turn(Puppet([0.0, 0.0], interval=1, output_dir=tmp_path / "auto"), [10] * 20)
    assert summarize(tmp_path / "auto")["gap"]["degrees"] == pytest.approx(90 - 50, abs=1e-2)
    turn(Puppet([0.0, 0.0], policy="smoothed", interval=1, output_dir=tmp_path / "rise"), range(10, 60, 3))
    assert summarize(tmp_path / "rise")["gap"]["degrees"] == pytest.approx(3 - 0.1, abs=1e-2)
    turn(Puppet([0.0, 0.0], interval=1, output_dir=tmp_path / "short"), [10] * 11)
    assert "3 more to measure" in summarize(tmp_path / "short")["gap"]["text"]


def test_weights_that_are_not_finite_are_named_as_the_cause(tmp_path):
    turn(Puppet([0.0, 0.0], interval=1, output_dir=tmp_path), [10, 10, np.nan, 10, 10])
    assert "NaN or infinite" in summarize(tmp_path)["gap"]["text"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_saved_again_read_the_same(tmp_path, encoding):
    train(tmp_path)
    places = [tmp_path / name for name in ("trainer_state.json", "autodrop_run.json", "checkpoint-20/autodrop")]
    before = [summarize(place) for place in places]
    for path in tmp_path.rglob("*.json"):
        path.write_text(
            json.dumps(json.loads(path.read_text()), indent=1, ensure_ascii=False), encoding, newline="\r\n"
        )
    assert [summarize(place) for place in places] == before


@pytest.mark.parametrize("command", ["show", "plot"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b'{"log_history": [{"loss": 0.', "is cut off"),
        (b'{"log_history": [{"lo', "is cut off"),
        ('{"log_history": [{"loss": 1}, '.encode("utf-16")[:-1], "is cut off"),
        (b'{"log_history": [1 2], "a": 1}', "not valid JSON"),
        (b"\x89PNG\r\n\x1a\n\xff", "is not JSON"),
        (b'{"model_type": "bert"}', "not the record of a run"),
        (b"[]", "not the record of a run"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"log_history": 3}', "is not a list"),
        (b'{"log_history": [{"loss": 1, "step": -1}]}', "-1 is no step"),
        (b'{"autodrop_run_version": 99}', "has format 99"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_line_with_its_cause(tmp_path, command, content, cause):
    path = tmp_path / "trainer_state.json"
    if content is not None:
        path.write_bytes(content)
    message = failure(command, path)
    assert str(path) in message
    assert cause in message
    assert (cause if content is not None else "holds no run") in failure(command, tmp_path)


def test_bad_options_get_one_line_and_spare_an_earlier_picture(tmp_path, monkeypatch):
    train(tmp_path)
    (picture := tmp_path / "run.png").write_text("earlier")
    assert "must end in .png, .svg or .pdf" in failure("plot", tmp_path, "-o", tmp_path / "trainer_state.json")
    assert "They have eval_loss, grad_norm." in failure("plot", tmp_path, "-o", picture, "--metric", "bleu")
    assert "1 runs and 2 labels" in failure("plot", tmp_path, "-o", picture, "--labels", "a", "b")
    assert "cannot write" in failure("plot", tmp_path, "-o", picture / "run.png")
    assert picture.read_text() == "earlier"


def write_log(folder, log):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "trainer_state.json").write_text(json.dumps({"global_step": log[-1]["step"], "log_history": log}))
    return folder


def test_names_stay_text(tmp_path, capsys):
    names = ["_lr_$5_$\\frac{", "$x^2$ <b>&amp;", "red\x1b[31m"]
    folders = [write_log(tmp_path / name, [{"step": 1, "loss": float("nan"), "eval_$\\a$": 1}]) for name in names]
    main(["plot", *map(str, folders), "-o", str(tmp_path / "runs.svg")])
    texts = {node.text for node in ElementTree.parse(tmp_path / "runs.svg").iter("{http://www.w3.org/2000/svg}text")}
    assert {*names[:2], "red\\x1b[31m", "eval_$\\a$"} <= texts
    main(["show", str(folders[2])])
    assert "\x1b" not in capsys.readouterr().out


def test_runs_of_one_name_are_told_apart(tmp_path):
    log = [{"step": 1, "loss": 1}]
    assert legend(plot([write_log(tmp_path / name / "out", log) for name in "ab"])) == ["a/out", "b/out"]


def test_a_long_history_is_thinned_and_keeps_its_spike(tmp_path):
    log = [{"step": n, "loss": 1, "autodrop/lr": 0.1, "autodrop/drops": n // 3} for n in range(1, 50_000)]
    log[31_234]["loss"] = 9
    loss = plot(write_log(tmp_path, log)).axes[0]
    assert len(loss.lines[0].get_xdata()) < 3000
    assert [31_235, 9] in loss.lines[0].get_xydata().tolist()
    assert 900 < len(marks(loss, "drops")) <= 1001


def test_the_installed_command_needs_no_torch_and_sees_an_unclosed_run(tmp_path):
    loop = "from helpers import Loop; import autodrop.reporting.run_file as j; j.ALLOWANCE_SECONDS = 0; "
    loop += f"Loop(output_dir={str(tmp_path)!r}, policy='paper', interval=2).run(9)"
    subprocess.run([sys.executable, "-c", loop], cwd=Path(__file__).parents[1], check=True)
    for heavy in ("torch", "transformers", "accelerate", "safetensors"):
        (tmp_path / f"{heavy}.py").write_text("raise SystemExit('imported')")
    command = Path(sys.executable).with_name("autodrop")

    def run(*argv):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path), "PYTHONIOENCODING": "ascii"}
        return subprocess.run([command, *argv, "."], cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert "step 9\n" in run("show").stdout
    assert run("plot").stderr == ""
    with Image.open(tmp_path / "autodrop.png") as picture:
        assert len(picture.getcolors(10**6)) > 50
    (tmp_path / "matplotlib.py").write_text("raise ModuleNotFoundError(name='matplotlib')")
    assert run("plot").stderr == "autodrop: plots need matplotlib: pip install matplotlib\n"


@pytest.mark.parametrize("drops", [(10, 20), (10, 35)], ids=["held after each", "logged once after the last"])
def test_the_drops_of_a_step_schedule_are_vertical(tmp_path, drops):
    trainer = make_trainer(tmp_path, [recorder := Recorder()], max_steps=40, logging_steps=5)
    trainer.lr_scheduler = torch.optim.lr_scheduler.MultiStepLR(trainer.create_optimizer(), drops, 0.2)
    trainer.train()
    trainer.save_state()
    steps, rates = plot(tmp_path).axes[1].lines[0].get_data()
    assert np.interp(range(5, 41), steps, rates) == pytest.approx(recorder.rates[4:])


def test_a_decay_between_the_last_two_logs_stays_a_slope(tmp_path):
    schedule = {"lr_scheduler_type": "warmup_stable_decay", "warmup_steps": 0}
    schedule["lr_scheduler_kwargs"] = {"num_decay_steps": 31, "decay_type": "linear"}
    _, _, rates = train(tmp_path, None, max_steps=90, logging_steps=30, **schedule)
    assert summarize(tmp_path)["rates"] == pytest.approx(rates)
