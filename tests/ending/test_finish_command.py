"""`autodrop finish`, against real jobs."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from helpers import Loop

from autodrop.cli import main
from autodrop.ending import job_files


@pytest.fixture(autouse=True)
def jobs_look_at_every_step(monkeypatch):
    """After one slow look for a request, a job would wait for longer than these tests step."""
    monkeypatch.setattr(job_files, "_LONGEST_WAIT_SECONDS", 0)


def command(*words):
    """What it says if it fails, or `None`."""
    try:
        return main(["finish", *map(str, words)])
    except SystemExit as error:
        return error.code


def while_stepping(loop, *words):
    with ThreadPoolExecutor(1) as terminal:
        outcome = terminal.submit(command, *words)
        while not outcome.done():
            loop.run(not loop.controller.is_finished)
            time.sleep(0.01)
    return outcome.result()


def steps_to_the_end(loop, limit=400):
    for steps in range(limit):
        if loop.controller.is_finished:
            return steps
        loop.run(1)
        time.sleep(0.001)
    return None


def test_another_process_ends_the_job_and_is_told_where(tmp_path):
    loop = Loop(output_dir=tmp_path).run(1)
    program = "import sys; from autodrop.cli import main; main(); assert 'torch' not in sys.modules"
    words = [sys.executable, "-c", program, "finish", str(tmp_path), "--steps", "7"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not loop.controller.is_finished:
            loop.run(1)
            time.sleep(0.01)
        said = process.communicate()[0]
    steps_to_the_end(loop)
    assert process.returncode == 0
    assert said == f"The job took the request: it is at step {loop.step - 7}, and its ramp ends at step {loop.step}.\n"
    assert [path.name for path in tmp_path.iterdir()] == ["autodrop_run.json"]


@pytest.mark.parametrize("place", ["", "checkpoint-5", "autodrop_run.json"])
def test_a_checkpoint_or_a_file_stands_for_its_run(tmp_path, place):
    folder = tmp_path / "my run [1] ü"
    loop = Loop(output_dir=folder).run(5)
    loop.controller.save_state(folder / "checkpoint-5")
    assert while_stepping(loop, folder / place) is None
    assert steps_to_the_end(loop) is not None


def test_a_busy_job_takes_the_request_later(tmp_path):
    loop = Loop(output_dir=tmp_path).run(30)
    assert "has not taken the request yet" in command(tmp_path, "--wait", 0.1)
    assert steps_to_the_end(loop) is not None


@pytest.mark.parametrize("resumes", [False, True])
def test_a_stale_request_never_ends_a_later_run(tmp_path, resumes):
    hung = Loop(output_dir=tmp_path).run(30)
    hung.controller.save_state(tmp_path / "checkpoint-30")
    command(tmp_path, "--wait", 0)
    (request,) = tmp_path.glob("*.request")
    content = request.read_bytes()
    later = Loop(output_dir=tmp_path)
    if resumes:
        later.controller.load_state(tmp_path / "checkpoint-30")
    later.run(1), request.write_bytes(content)
    assert steps_to_the_end(later, 60) is None


def train_until_killed(folder):
    loop = Loop(output_dir=folder).run(1)
    time.sleep(60)
    return loop


def test_it_says_so_if_no_job_is_running(tmp_path):
    assert "does not exist" in command(tmp_path / "typo")
    assert "no job is running" in command(tmp_path)
    Loop(output_dir=tmp_path).run(3).controller.close()
    assert "no job is running" in command(tmp_path)
    job = get_context("fork").Process(target=train_until_killed, args=(tmp_path,))
    job.start()
    while not list(tmp_path.glob("_*job.json")):
        assert job.is_alive()
        time.sleep(0.01)
    job.kill(), job.join()
    assert "no job is running" in command(tmp_path)
    assert not list(tmp_path.glob("*.request"))


def test_it_says_so_if_the_job_ends_first(tmp_path):
    loop = Loop(output_dir=tmp_path).run(3)
    with ThreadPoolExecutor(1) as terminal:
        outcome = terminal.submit(command, tmp_path)
        while not list(tmp_path.glob("*.request")):
            time.sleep(0.01)
        loop.controller.close()
    assert "ended before it took" in outcome.result()


def test_an_observer_refuses(tmp_path):
    loop = Loop(output_dir=tmp_path, observe=True).run(3)
    assert "observe=True" in while_stepping(loop, tmp_path)
    assert steps_to_the_end(loop, 20) is None


@pytest.mark.parametrize("content", [b"", b"\xff", b"[]", b'{"steps": -3}', b'{"steps": {}}'])
def test_a_damaged_request_does_no_harm(tmp_path, content):
    loop = Loop(output_dir=tmp_path).run(3)
    command(tmp_path, "--wait", 0)
    (request,) = tmp_path.glob("*.request")
    request.write_bytes(content)
    while request.exists():
        loop.run(1)
    assert json.loads(next(tmp_path.glob("*.answer")).read_text())["text"] == "the request is damaged"
    assert steps_to_the_end(loop, 20) is None


@pytest.mark.parametrize("words", [("--steps", 0), ("--wait", "nan")])
def test_bad_flags_are_named(tmp_path, words):
    assert words[0] in command(tmp_path, *words)


def test_no_job_hides_another_in_its_folder(tmp_path, capsys):
    first, ended, last = (Loop(output_dir=tmp_path).run(3) for _ in range(3))
    ended.controller.close()
    with ThreadPoolExecutor(1) as terminal:
        outcome = terminal.submit(command, tmp_path)
        while not outcome.done():
            first.run(not first.controller.is_finished), last.run(not last.controller.is_finished)
            time.sleep(0.01)
    assert (outcome.result(), capsys.readouterr().out.count("The job took the request")) == (None, 2)
    assert None not in (steps_to_the_end(first), steps_to_the_end(last))


def test_a_job_that_does_not_answer_is_named_beside_one_that_does(tmp_path, capsys):
    busy = Loop(output_dir=tmp_path).run(3)
    assert while_stepping(Loop(output_dir=tmp_path).run(3), tmp_path, "--wait", 0.5) is None
    assert "lists another job: the job has not taken the request yet" in capsys.readouterr().err
    assert steps_to_the_end(busy) is not None
