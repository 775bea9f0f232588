import dataclasses
import re

import pytest
import yaml
from helpers import Loop
from transformers import HfArgumentParser, TrainingArguments

from autodrop import AutoDrop, AutoDropConfig


@pytest.mark.parametrize(
    ("name", "value", "allowed"),
    [
        ("policy", "Paper", "'auto', 'paper', 'smoothed'"),
        ("policy", None, "'auto', 'paper', 'smoothed'"),
        ("interval", 0, ">= 1"),
        ("interval", 2.5, "whole number"),
        ("interval", True, "whole number"),
        ("delay", "many", ">= 1"),
        ("factor", 1, "(0, 1)"),
        ("factor", 0.0, "(0, 1)"),
        ("factor", "0,5", "(0, 1)"),
        ("factor", [0.5], "(0, 1)"),
        ("min_lr", -1e-4, ">= 0"),
        ("min_lr", float("inf"), ">= 0"),
        ("threshold", "nan", "[0, 180]"),
        ("max_threshold", 181, "[0, 180]"),
        ("observe", "maybe", "true or false"),
    ],
)
def test_bad_option_names_field_value_and_range(name, value, allowed):
    with pytest.raises(ValueError) as error:
        AutoDrop(**{name: value})
    assert f"{name}={value!r}" in str(error.value)
    assert allowed in str(error.value)


def test_threshold_above_its_limit_is_refused():
    with pytest.raises(ValueError, match=r"threshold=2\.0.*max_threshold is 1\.0"):
        AutoDropConfig(threshold=2, max_threshold=1)


@pytest.mark.parametrize("name", ["total_steps", "warmup_steps", "steps_per_epoch"])
def test_bad_run_length_is_refused(name):
    with pytest.raises(ValueError, match=f"{name}=-1"):
        Loop(**{name: -1})


def test_text_is_read_as_numbers_and_flags():
    config = AutoDropConfig(min_lr="1e-4", interval="1e2", factor=" 0.5", observe="false", offload="True")
    assert config == AutoDropConfig(min_lr=1e-4, interval=100, factor=0.5, observe=False, offload=True)
    assert type(config.interval) is int


def test_keywords_override_a_config():
    assert AutoDrop(AutoDropConfig(policy="paper", delay=3), delay=5).config == AutoDropConfig(policy="paper", delay=5)


def test_unknown_option_lists_the_known_ones():
    with pytest.raises(TypeError, match=r"'patience'.*delay"):
        AutoDrop(patience=3)
    with pytest.raises(TypeError, match="must be an AutoDropConfig"):
        AutoDrop("paper")


def test_config_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        AutoDropConfig().factor = 0.5


def test_parser_fills_it_beside_training_arguments(tmp_path):
    flags = f"--output_dir {tmp_path} --use_cpu --policy paper --min_lr 1e-5 --keep_schedule --learning_rate 0.1"
    config, args = HfArgumentParser((AutoDropConfig, TrainingArguments)).parse_args_into_dataclasses(flags.split())
    assert config == AutoDropConfig(policy="paper", min_lr=1e-5, keep_schedule=True)
    assert args.learning_rate == 0.1


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("1:30", 90),
        ("10:00", 600),
        ("12:30", 750),
        ("23:59", 1439),
        ("48:00", 2880),
        ("72:00", 4320),
        ("168:00", 10080),
    ],
)
def test_hours_and_minutes_that_yaml_made_a_number_get_one_warning(tmp_path, said, written, seconds):
    (tmp_path / "run.yaml").write_text(f"time_limit: {written}")
    (config,) = HfArgumentParser(AutoDropConfig).parse_yaml_file(tmp_path / "run.yaml")
    assert AutoDrop(config, keep_average=True).config.time_limit == seconds
    (warning,) = said()
    assert f"time_limit={seconds} is read as {seconds} seconds" in warning
    assert f"unquoted {written}" in warning
    as_hours, as_seconds = re.findall(r"'(.+?)'", warning)
    assert AutoDropConfig(time_limit=as_hours).time_limit == 60 * seconds
    assert AutoDropConfig(time_limit=as_seconds).time_limit == seconds
    assert said() == [warning]


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("45", 45),
        ("1000", 1000),
        ("3600", 3600),
        ("86400", 86400),
        ("720.0", 720),
        ("'720'", 720),
        ("12m", 720),
        ("1:30:00", 5400),
        ("3:55:00", 14100),
    ],
)
def test_a_time_limit_that_is_plainly_meant_gets_no_warning(said, written, seconds):
    assert AutoDrop(**yaml.safe_load(f"time_limit: {written}")).config.time_limit == seconds
    assert said() == []


def test_only_the_main_rank_doubts_a_time_limit(said, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    AutoDropConfig(time_limit=720)
    assert said() == []
