import sys

import pytest
from classifier.flags.arguments import parse_arguments

YAML = "min_lr: 1e-4\nsave_strategy: no\nobserve: yes\nwidth: 3\ndataset_name: caf\u00e9\n"
JSON = (
    '{\n\t"min_lr": 1e-4,\n\t"save_strategy": "no",\n\t"observe": true,\n\t"width": 3,\n\t"dataset_name": "caf\u00e9"}'
)


def parse(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train", str(path), "--width", "5", "--use_cpu"])
    return parse_arguments()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["run.yaml", "run.YAML", "run.Yml", "run.json", "run.JSON"])
def test_flags_from_a_file(tmp_path, monkeypatch, name, encoding):
    (tmp_path / name).write_text(JSON if "json" in name.lower() else YAML, encoding, newline="\r\n")
    data_args, model_args, config, args = parse(tmp_path / name, monkeypatch)
    assert (config.min_lr, args.save_strategy, config.observe, model_args.width) == (1e-4, "no", True, 5)
    assert data_args.dataset_name == "caf\u00e9"


@pytest.mark.parametrize(("name", "text", "line"), [("run.yaml", YAML, 5), ("run.json", JSON, 6)], ids=["yaml", "json"])
def test_a_legacy_code_page_is_named(tmp_path, monkeypatch, name, text, line):
    (tmp_path / name).write_text(text, "cp1252")
    with pytest.raises(SystemExit, match=f"{name} is not in UTF-8: line {line} has the byte 0xe9.*legacy code page"):
        parse(tmp_path / name, monkeypatch)


@pytest.mark.parametrize("written", ["12:00", "'12:00'", "1:30", "60:00", "12:00.5"])
def test_a_time_limit_with_one_colon_is_refused(tmp_path, monkeypatch, written):
    (tmp_path / "run.yaml").write_text(f"time_limit: {written}")
    with pytest.raises(SystemExit, match=f"time_limit='{written.strip(chr(39))}' is not allowed"):
        parse(tmp_path / "run.yaml", monkeypatch)


@pytest.mark.parametrize(("written", "seconds"), [("1:30:00", 5400), ("2-00:00:00", 172800), ("720", 720)])
def test_other_time_limits_are_taken_without_a_warning(tmp_path, monkeypatch, said, written, seconds):
    (tmp_path / "run.yaml").write_text(f"time_limit: {written}")
    assert (parse(tmp_path / "run.yaml", monkeypatch)[2].time_limit, said()) == (seconds, [])


def test_a_value_means_what_it_would_as_a_flag(tmp_path, monkeypatch):
    (tmp_path / "run.yaml").write_text("max_steps: 0100\nrun_name: 9:30\nseed: 1_000\nlr_scheduler_kwargs: {power: 2}")
    args = parse(tmp_path / "run.yaml", monkeypatch)[3]
    assert (args.max_steps, args.run_name, args.seed, args.lr_scheduler_kwargs) == (100, "9:30", 1000, {"power": 2})
