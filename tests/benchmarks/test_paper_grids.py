"""The command that runs the paper's tables, and the figures that it gave."""

import json
import random
import re
import shlex
import sys

import numpy as np
import pytest
from examples.example_data import ROOT, write_parquet
from examples.warm_python import warm_python
from helpers import Puppet, events, stage_measurements

import autodrop
from autodrop.schedule import Measurement
from benchmarks.paper import __main__ as command
from benchmarks.paper import noise, report, training
from benchmarks.paper.grids import GRIDS


def test_grids_are_the_papers():
    def runs(grid):
        return {row.folder(seed): row.command_line(seed) for row in GRIDS[grid] if row.published for seed in row.seeds}

    first, second = runs("table1"), runs("table2")
    assert (len(first), len(second), len(first | second)) == (4 * 4 * 4 + 2, 4 * 2 * 4, 66 + 24)
    assert all(first[name] == second[name] for name in first.keys() & second.keys())
    assert " ".join(second["cifar10-resnet18-paper-factor0.2-rate0.15-seed3"]) == (
        "--recipe cifar10-resnet18 --schedule paper --seed 3 --factor 0.2 --learning_rate 0.15"
    )


def test_command_resumes_a_stopped_run_and_reports_it_beside_the_paper(tmp_path, monkeypatch, capsys):
    flags = f"--output_dir {tmp_path} --only resnet18-step-rate0.1-seed0 --cifar10 {write_parquet(tmp_path / 'data')}"
    flags += " --use_cpu --report_to none --width 2 --blocks 1 --num_train_epochs 4 --drop_epochs 2"
    folder = tmp_path / "cifar10-resnet18-step-rate0.1-seed0"

    def run(more=""):
        monkeypatch.setattr(
            sys, "argv", ["paper", "--launcher", shlex.join(warm_python()), *flags.split(), *more.split()]
        )
        command.main()
        return capsys.readouterr()

    first = run()
    result = json.loads((tmp_path / "table2.json").read_text())[folder.name]
    epoch, lowest = min(result["errors"], key=lambda point: point[1])
    line = f"-step-rate0.1 | 1 of 4 | {result['error']:.2f} | 4.80 ± 0.12 | {lowest:.2f} | {epoch:.0f} | 2 |"
    assert result["parameters"] == 1348
    assert line in first.out and "Run with: --use_cpu" in first.out
    assert "imagenet-resnet18-step | 0 of 1 | not run | 29.93 |" in first.out

    # As a kill leaves it, during the last checkpoint.
    (folder / "eval_results.json").unlink()
    (folder / "checkpoint-4/trainer_state.json").write_text("{")
    assert run().out == first.out
    assert (folder / "train.log").read_text().count("{'loss'") == 4 + 1
    assert run().err == ""
    with pytest.raises(SystemExit, match="was run with other flags"):
        run("--max_steps 1")


def test_a_run_that_heeds_the_warning_goes_on_with_the_threshold_that_it_names(tmp_path):
    flags = f"--recipe cifar10-resnet18 --dataset_name {write_parquet(tmp_path / 'data')} --use_cpu --report_to none"
    flags += " --width 2 --blocks 1 --per_device_train_batch_size 4 --max_steps 120 --interval 2 --delay 2"
    flags += " --threshold 1e-9 --eval_strategy no --save_strategy steps --save_steps 10 --heed_warning"
    folder = tmp_path / "run"
    training.train(folder, flags.split(), list(warm_python()))

    log = (folder / "train.log").read_text()
    warned_at, named = re.search(r"step (\d+): the angle has levelled off.* with threshold=([\d.]+)", log).groups()
    assert f"threshold from 1e-09 to {float(named)}" in log
    drops = [decision["step"] for decision in autodrop.summarize(folder)["decisions"] if decision["event"] == "drop"]
    assert drops[0] > int(warned_at) - 10
    assert training.is_finished(folder)


def test_the_fast_grid_sets_three_schedules_side_by_side_and_reports_after_each(tmp_path, monkeypatch, capsys):
    flags = f"--grids fast --output_dir {tmp_path} --only seed0 --cifar10 {write_parquet(tmp_path / 'data')}"
    flags += " --use_cpu --report_to none --width 2 --blocks 1 --num_train_epochs 4 --save_steps 2"
    monkeypatch.setattr(sys, "argv", ["paper", "--launcher", shlex.join(warm_python()), *flags.split()])

    def stop_at_the_default(folder, *arguments):
        if "default" in folder.name:
            raise KeyboardInterrupt
        training.train(folder, *arguments)

    with monkeypatch.context() as stopping, pytest.raises(SystemExit, match="The same command goes on"):
        stopping.setattr(command, "train", stop_at_the_default)
        command.main()
    so_far = (tmp_path / "fast.md").read_text(encoding="utf-8")
    assert re.findall(r"fast-(\w+) \| (\d) of 4", so_far) == [("step", "1"), ("paper", "1"), ("default", "0")]

    capsys.readouterr()
    command.main()
    printed = capsys.readouterr()
    assert printed.err == "training fast-default-seed0\n"
    assert printed.out == (tmp_path / "fast.md").read_text(encoding="utf-8")
    assert re.search(r"fast-step .* 4\.87 ± .*\n.*fast-paper .* 4\.61 ± .*\n.*fast-default \| 1 of 4", printed.out)
    assert "| fast-paper-seed0 | 4 |" in printed.out and (tmp_path / "fast.png").exists()


def test_the_threshold_is_judged_at_the_first_rate_only():
    def run(drops, *angles):
        return {"drop_epochs": drops, "epochs": 6, "angles": list(enumerate(angles, start=2))}

    results = {
        "fast-paper-seed0": run([5], 100, 101, 101.004, 101.504, 101.504),
        "fast-paper-seed1": run([], 100, 100.2, 100, 100.2, 100),
        "fast-default-seed0": run([], 90, 90, 90),
    }
    assert noise.threshold_table(GRIDS["fast"], results).splitlines()[2:] == [
        "| fast-paper-seed0 | 5 | 101.5° | 0.497° | 0.0040° | in epoch 4 |",
        "| fast-paper-seed1 | 6 | 100.0° | 0.200° | 0.2000° | never |",
    ]


def test_a_failed_run_is_named_and_the_others_go_on(tmp_path):
    launcher = [sys.executable, "-c", "import sys; sys.exit('out of memory' if 'bad' in sys.argv else 0)"]
    (failure,) = command.train_all({tmp_path / "a": ["bad"], tmp_path / "b": []}, launcher, jobs=1)
    assert failure.startswith("a failed") and failure.endswith("out of memory")
    assert (tmp_path / "b" / training.FLAGS_FILE).exists()


def test_the_first_row_of_table_1_is_a_grid_of_its_own():
    rows = [row for row in GRIDS["table1-resnet18"] if row.published]
    assert [row.published for row in rows] == ["4.87 ± 0.085", "5.07 ± 0.465", "4.61 ± 0.173", "4.71 ± 0.111"]


def test_the_noise_of_the_angle_leaves_out_its_trend_and_its_start(tmp_path):
    def run(parameters, size):
        angles = [[epoch, 50 * (epoch > 3) + 2 * epoch + size * (epoch % 3 == 0)] for epoch in range(25)]
        return {"parameters": parameters, "angles": angles}

    results = {"width4-seed0": run(1000, 0.5), "width64-seed0": run(10**6, 0.03)}
    assert noise.table(GRIDS["widths"], results).splitlines()[2:] == [
        "| width4-seed0 | 1,000 | 98.5° | 0.50° | 1.728° |",
        "| width64-seed0 | 1,000,000 | 98.0° | 0.03° | 0.055° |",
    ]
    noise.draw(GRIDS["widths"], results, tmp_path / "widths.png")
    assert (tmp_path / "widths.png").stat().st_size > 10_000


def test_the_noise_by_chance_is_that_of_a_random_walk():
    moves = np.random.default_rng(0).normal(size=(4000, 400))
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    angles = np.degrees(np.arccos((moves[1:] * moves[:-1]).sum(axis=1)))
    assert noise.by_chance(400) == pytest.approx(np.median(np.abs(np.diff(angles))), rel=0.05)


def test_published_noise_is_that_of_the_recorded_runs():
    results = json.loads((ROOT / "benchmarks/paper/results/widths.json").read_text())
    assert [result["epochs"] for result in results.values()] == [25] * len(GRIDS["widths"])
    assert noise.table(GRIDS["widths"], results) in (ROOT / "benchmarks/paper/README.md").read_text()


def test_published_table_is_that_of_the_recorded_runs():
    results = json.loads((ROOT / "benchmarks/paper/results/narrow.json").read_text())
    rows = [row for row in GRIDS["narrow"] if row.folder(0) in results]
    runs = sum(len(row.seeds) for row in rows)
    assert [(len(result["errors"]), result["epochs"]) for result in results.values()] == [(200, 200)] * runs
    assert report.table(rows, results) in (ROOT / "benchmarks/paper/README.md").read_text()


@pytest.mark.parametrize(("row", "threshold"), [("narrow-paper", 0.01), ("narrow-paper-threshold0.2", 0.2)])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_published_angles_still_give_the_published_drops(row, threshold, seed):
    result = json.loads((ROOT / "benchmarks/paper/results/narrow.json").read_text())[f"{row}-seed{seed}"]
    recorded, generator = dict(result["angles"]), random.Random(0)

    def drops():
        """The angles are rounded to 0.01°, which leaves a change of just the threshold open."""
        angles = (angle and angle + generator.uniform(-1e-4, 1e-4) for angle in map(recorded.get, range(1, 201)))
        puppet = Puppet([1.0], lr=0.05, policy="paper", interval=1, threshold=threshold)
        stage_measurements(puppet.controller, lambda _: Measurement(next(angles)))
        for epoch in range(200):
            puppet.move_to([epoch])
        return events(puppet.controller.history)

    assert any(drops() == result["drop_epochs"] for _ in range(30))
