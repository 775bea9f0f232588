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
