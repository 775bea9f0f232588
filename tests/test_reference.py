"""Holds the reference and the list of warnings to the code."""

import argparse
import ast
import inspect
import re
from dataclasses import fields

import pytest
import torch
from examples.example_data import ROOT
from transformers import TrainerCallback

import autodrop
from autodrop import cli
from autodrop.schedule import RunShape, Schedule

REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
SECTIONS = {part.partition("\n")[0].strip("`"): part for part in REFERENCE.split("\n## ")[1:]}
WARNING_CALLS = {"warning", "warning_once", "warning_at_first", "_warn"}


def rows(section):
    return [line[2:-2].split(" | ") for line in SECTIONS[section].splitlines() if line.startswith("| ")]


def listed(section):
    return {row[0].strip("`") for row in rows(section) if row[0].startswith("`")}


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and not p.name.startswith("_")]
    return f"{name}{inspect.Signature(shown)}"


def small_controller():
    model = torch.nn.Linear(2, 2)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    return autodrop.AutoDropController(model, optimizer, total_steps=3), optimizer


def test_every_public_name_and_command_has_a_section(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--help"])
    commands = re.search(r"\{(.+?)\}", capsys.readouterr().out)[1].split(",")
    assert set(SECTIONS) == {
        *autodrop.__all__,
        *(f"autodrop {name}" for name in commands),
        "The history",
        "Tracker values",
    }


def test_options_and_their_defaults():
    documented = {row[0]: ast.literal_eval(row[1].strip("`")) for row in rows("AutoDropConfig") if row[0][0] == "`"}
    assert documented == {f"`{option.name}`": option.default for option in fields(autodrop.AutoDropConfig)}


@pytest.mark.parametrize(("column", "policy"), [(1, "auto"), (2, "paper"), (3, "smoothed")])
def test_each_policys_defaults(column, policy):
    settings = Schedule(autodrop.AutoDropConfig(policy=policy), RunShape(1000, 77, 0.9)).settings
    in_words = {"1% of the run": 10, "one epoch": 77}
    documented = {row[0]: row[column] for row in rows("AutoDropConfig") if len(row) == 4 and hasattr(settings, row[0])}
    assert documented.keys() == vars(settings).keys()
    for name, text in documented.items():
        assert text == "not used" or getattr(settings, name) == float(in_words.get(text, text.partition(",")[0]))


@pytest.mark.parametrize("make", [autodrop.AutoDrop, lambda: small_controller()[0]], ids=["callback", "controller"])
def test_members_and_their_signatures(make):
    instance = make()
    members = {name: getattr(instance, name) for name in set(dir(instance)) - set(dir(TrainerCallback))}
    public = {call(name, it) if inspect.ismethod(it) else name for name, it in members.items() if name[0] != "_"}
    name = type(instance).__name__
    assert listed(name) == {call(name, type(instance).__init__), *public}


@pytest.mark.parametrize("name", ["find_lr", "plot", "summarize"])
def test_functions(name):
    assert listed(name) == {call(name, getattr(autodrop, name))}


@pytest.mark.parametrize("name", ["find", "finish", "plot", "show"])
def test_flags(name):
    parser = argparse.ArgumentParser(add_help=False)
    getattr(cli, name).add_arguments(parser)
    assert listed(f"autodrop {name}") == set(re.findall(r"--\w+", parser.format_help()))


def test_keys_of_the_history():
    controller, optimizer = small_controller()
    for _ in range(3):
        optimizer.step()
        controller.step()
    assert listed("The history") == controller.history[0].keys()


def texts(node):
    return [part.value for part in ast.walk(node) if isinstance(part, ast.Constant) and isinstance(part.value, str)]


def test_each_warning_is_explained_and_each_explanation_has_its_warning():
    pages = [ROOT / f"docs/{name}.md" for name in ("troubleshooting", "accelerate", "scripts")]
    quotes = [quote for page in pages for quote in re.findall("“(.+?)”", page.read_text(encoding="utf-8"))]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "src").rglob("*.py")]
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    warnings = [" ".join(texts(call.args[-1])) for call in calls if getattr(call.func, "attr", "") in WARNING_CALLS]
    worded = [warning for warning in warnings if re.search(r"\w", warning)]  # the others pass a text on
    assert len(worded) > 30
    assert [warning for warning in worded if not any(quote in warning for quote in quotes)] == []
    source = "\n".join(text for tree in trees for text in texts(tree))
    assert [quote for quote in quotes if quote not in source] == []
