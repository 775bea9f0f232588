"""`autodrop run` against the `python` command, on programs that need no torch."""

import json
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

COMMANDS = {
    "module": [sys.executable, "-m", "autodrop", "run"],
    "console script": [str(Path(sys.executable).with_name("autodrop")), "run"],
}
RUN = COMMANDS["module"]
REPORT = """
import atexit, json, pickle, sys
import sibling
class Thing: pass
atexit.register(lambda: print(type(pickle.loads(pickle.dumps(Thing()))).__module__))
libraries = [name for name in ("torch", "transformers") if name in sys.modules]
spec = __spec__ and __spec__.name
print(json.dumps([sys.argv, sys.path, __name__, __file__, __package__, spec, libraries, sorted(globals()), input()]))
"""
ARGUMENTS = ["--", "-h", "--observe", "--m", "-m", "two words", "", "é", "--policy=x"]


def call(folder, *words):
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, input="typed\n")


def script(folder, code):
    (folder / "train.py").write_text(code)
    return "train.py"


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
@pytest.mark.parametrize("program", ["package/train.py", "link.py", "-m package.train", "-m package", "app.zip"])
def test_the_program_sees_what_it_would_under_python(tmp_path, command, program):
    (tmp_path / "package").mkdir()
    for name in ("package/train.py", "package/__main__.py", "package/sibling.py", "sibling.py"):
        (tmp_path / name).write_text("" if "sibling" in name else REPORT, encoding="utf-8-sig")
    (tmp_path / "link.py").symlink_to("package/train.py")
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        archive.writestr("__main__.py", REPORT)
        archive.writestr("sibling.py", "")
    expected = call(tmp_path, sys.executable, *program.split(), *ARGUMENTS)
    assert json.loads(expected.stdout.splitlines()[0])[0][1:] == ARGUMENTS
    assert call(tmp_path, *command, "--observe", *program.split(), *ARGUMENTS).stdout == expected.stdout


@pytest.mark.parametrize(
    "code",
    ["pass", "raise SystemExit(7)", "raise SystemExit('why')", "import missing", "raise BrokenPipeError", "1 +"],
)
def test_it_ends_as_the_program_does(tmp_path, code):
    expected, ours = (call(tmp_path, *command, script(tmp_path, code)) for command in ([sys.executable], RUN))
    *errors, warning = ours.stderr.splitlines()
    assert (ours.returncode, errors[-1:]) == (expected.returncode, expected.stderr.splitlines()[-1:])
    assert "no Trainer in it trained with AutoDrop" in warning


def test_ctrl_c_reaches_the_program(tmp_path):
    code = "import time\ntry:\n    print(flush=True)\n    time.sleep(60)\nfinally:\n    print('saved')"
    options = {"stdout": subprocess.PIPE, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([*RUN, script(tmp_path, code)], cwd=tmp_path, **options) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.stdout.read(), process.wait()) == (b"saved\n", -signal.SIGINT)


def test_a_spawned_process_finds_the_programs_functions(tmp_path):
    code = """
import multiprocessing
def work(): print("worked")
if __name__ == "__main__":
    multiprocessing.get_context("spawn").Process(target=work).start()
"""
    assert call(tmp_path, *RUN, script(tmp_path, code)).stdout == "worked\n"


@pytest.mark.parametrize("flag", ["--local_rank=1", "--local-rank=0"])
def test_a_launchers_rank_flag_goes_to_the_program(tmp_path, flag):
    words = ["run", "--observe", script(tmp_path, "import sys; print(*sys.argv)"), "--steps", "3"]
    assert call(tmp_path, *RUN[:-1], flag, *words).stdout == f"train.py {flag} --steps 3\n"


@pytest.mark.parametrize("name", ["tool", "bin/tool"])
@pytest.mark.parametrize(
    "code",
    [
        f"#!{sys.executable}\nimport sys; print(*sys.argv[1:], input()); sys.exit(7)",
        '#!/bin/sh\necho "$@" $(cat); exit 7',
    ],
    ids=["python", "shell"],
)
def test_a_command_runs_as_from_a_shell(tmp_path, monkeypatch, name, code):
    for folder in ("bin", "tool"):  # as in a clone of the tool's own source
        (tmp_path / folder).mkdir()
    (tmp_path / "bin/tool").write_text(code)
    (tmp_path / "bin/tool").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    process = call(tmp_path, *RUN, "--observe", name, "sft", "--observe")
    assert (process.returncode, process.stdout) == (7, "sft --observe typed\n")
    assert process.stderr.count("no Trainer in it trained") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_reaches_a_command(tmp_path, number):
    code = f"""
import signal, sys, time
signal.signal({int(number)}, lambda *_: sys.exit(9))
print(flush=True)
time.sleep(60)
"""
    command = [*RUN, sys.executable, script(tmp_path, code)]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, start_new_session=True) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert process.wait() == 9


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "name a script"),
        ("--observe -m", "name a script"),
        ("--factor 2 train.py", "factor='2' is not allowed"),
        ("--max_lr train.py", "max_lr='train.py' is not allowed"),
        ("--polic paper train.py", "unrecognized arguments: --polic"),
        ("missing.py", "cannot open 'missing.py': No such file"),
        ("-m missing", "No module named missing"),
    ],
)
def test_a_bad_command_names_its_cause_and_runs_nothing(tmp_path, words, cause):
    script(tmp_path, "print('ran')")
    process = call(tmp_path, *RUN, *words.split())
    assert (process.returncode != 0, process.stdout) == (True, "")
    assert cause in process.stderr
    assert "Traceback" not in process.stderr


def test_help_lists_the_everyday_options_first():
    text = subprocess.run([sys.executable, "-m", "autodrop", "run", "--help"], capture_output=True, text=True).stdout
    everyday, rare = text.partition("everyday options")[2].split("rarer options")
    assert "--find_lr" in everyday and "--time_limit" in everyday and "--threshold" in rare
