"""A whole run on two ranks. It needs no optional library, so it also runs on the oldest releases that we allow."""

import json
import os
import subprocess
import sys
from pathlib import Path

from distributed.launcher import ENVIRONMENT, free_port

PROGRAM = f"""
import json, os, sys
sys.path.append({str(Path(__file__).parents[1])!r})
import torch
from distributed.launcher import end_this_rank
from helpers import flat, make_trainer
from transformers import TrainerCallback

# On several CPU ranks, transformers 4 loads the optimizer to "cpu:0", which torch does not know.
torch.serialization.register_package(99, lambda _: None, lambda storage, location: storage)

def train(resume):
    class AsksOnOneRank(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step == 10 and args.process_index == 1:
                autodrop.finish(20)

    arguments = dict(max_steps=500, save_strategy="steps", save_steps=25, eval_strategy="steps", eval_steps=25)
    trainer = make_trainer("out", [AsksOnOneRank], ddp_backend="gloo", **arguments)
    autodrop = trainer.callback_handler.callbacks[-1]
    steps = trainer.train(resume_from_checkpoint=resume).global_step
    return dict(steps=steps, weights=flat(trainer.model).tolist(), history=autodrop.history)

runs = [train(None), train("out/checkpoint-25")]
with open(os.environ["RANK"] + ".json", "w") as file:
    json.dump(runs, file)
end_this_rank()
"""


def test_the_ranks_of_a_launcher_measure_end_and_resume_together(tmp_path):
    (tmp_path / "train.py").write_text(PROGRAM)
    command = "-m autodrop run --interval 2 --keep_average --open_ended --time_limit 1h"
    command += f" torchrun --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {free_port()} train.py"
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = {**os.environ, **ENVIRONMENT, "PATH": path}
    process = subprocess.run(
        [sys.executable, *command.split()], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
    )
    assert process.returncode == 0, process.stderr[-8000:]
    assert "autodrop: warning" not in process.stderr
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    whole, resumed = first
    assert 30 <= whole["steps"] < 50
    assert any(record["angle"] for record in whole["history"])
    assert resumed == whole
    assert json.loads((tmp_path / "out/autodrop_run.json").read_text())["config"]["interval"] == 2
