"""The benchmark of the cost on a GPU, at a toy size. No test here judges a time."""

import json
import sys
from functools import wraps
from weakref import WeakSet

import pytest
import torch
from transformers import LlamaForCausalLM

from autodrop.guarding.copies import Copies
from benchmarks.llama_cost import __main__ as command
from benchmarks.llama_cost import parts, table
from benchmarks.llama_cost.trainers import SIZES, Subject


def run(monkeypatch, flags):
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr(sys, "argv", ["llama_cost", *flags.split()])
    command.main()


def test_it_writes_as_it_goes_and_goes_on_after_a_stop(tmp_path, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    def noted(*arguments):
        alive.add(model := build(*arguments))
        return model

    alive, build = WeakSet(), Subject.model
    monkeypatch.setattr(Subject, "model", noted)
    flags = f"--device cpu --steps 2 --results {tmp_path}/cost.jsonl"
    with monkeypatch.context() as stopping, pytest.raises(KeyboardInterrupt):
        stopping.setitem(parts.PARTS, "kernels", stop)
        run(monkeypatch, flags)
    so_far = (tmp_path / "cost.md").read_text(encoding="utf-8")
    assert "| trainable parameters |  | not measured | not measured |" in so_far and "±" in so_far

    capsys.readouterr()
    run(monkeypatch, flags)
    lines = [json.loads(line) for line in (tmp_path / "cost.jsonl").read_text().splitlines()]
    assert [(line["case"], line["part"]) for line in lines] == [(c, p) for c in command.CASES for p in parts.PARTS]
    printed = capsys.readouterr().out
    assert printed.endswith((tmp_path / "cost.md").read_text(encoding="utf-8"))
    assert printed.count("not measured") == 4  # a CPU has no waits, and two steps have no copy
    assert not alive, "on a GPU, a model that one part left behind would take the room of the next"


def test_the_race_charges_a_copy_to_its_own_step_and_the_first_one_to_the_start(monkeypatch):
    """On a clock that moves by a second for each forward pass, and by seven for each copy."""
    now, keep, forward = [0.0], Copies.keep, LlamaForCausalLM.forward

    def taking(seconds, method):
        def slow(*args, **kwargs):
            now[0] += seconds
            return method(*args, **kwargs)

        return wraps(method)(slow)

    monkeypatch.setattr(Subject, "clock", lambda _: now[0])
    monkeypatch.setattr(Copies, "keep", taking(7, keep))
    monkeypatch.setattr(LlamaForCausalLM, "forward", taking(1, forward))
    figures = parts.race(Subject(SIZES["toy"], has_lora=False, device=torch.device("cpu")), steps=100)
    assert figures == {"step": 1, "added": 0.07, "margin": 0, "by_control": 0, "start_and_end": 7, "copy_delay": 7}


def test_the_full_size_is_a_billion_parameters():
    model = Subject(SIZES["1B"], has_lora=False, device=torch.device("cuda")).model(torch.device("meta"))
    assert model.num_parameters() == pytest.approx(1.1e9, rel=0.01)


@pytest.mark.parametrize(("added", "verdict"), [(0.001, "met"), (0.003, "unresolved"), (0.005, "missed")])
def test_a_target_counts_as_met_or_missed_only_beyond_the_margin(added, verdict):
    text = table.table({"whole": {"added": added, "margin": 0.001, "putting_back": 0.5, "step": 0.2}})
    assert f"± 0.10%, {verdict} |" in text and "| 2 | 2.50, missed |" in text


def test_without_a_gpu_it_says_so_at_once(monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    with pytest.raises(SystemExit):
        run(monkeypatch, "")
    assert "sees no CUDA device" in capsys.readouterr().err
