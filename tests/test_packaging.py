import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import autodrop

ROOT = Path(__file__).parents[1]
# A module may import only from its own row and from rows below it.
LAYERS = [
    {"__main__", "cli"},
    {"callback", "controller", "finder"},
    {"hosts"},
    {"averaged_model", "resuming"},
    {"run"},
    {"ending", "viewing"},
    {"reporting"},
    {"guarding", "rehearsal"},
    {"averaging", "checkpoint", "measuring", "rate"},
    {"schedule", "weights"},
    {"config", "class_names", "interrupts", "patches", "random_state"},
]


def test_wheel_runs_outside_the_checkout_without_the_extras(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert (tmp_path / "site/autodrop/py.typed").exists()
    (info,) = tmp_path.glob("site/*.dist-info")
    assert "Apache License" in (info / "licenses/LICENSE").read_text()
    lines = (info / "METADATA").read_text().splitlines()
    required = [
        re.split("[<>]", line.split()[1])[0] for line in lines if "Requires-Dist" in line and "extra" not in line
    ]
    assert sorted(required) == ["accelerate", "filelock", "psutil", "safetensors", "torch", "transformers", "wrapt"]

    script = """
import sys, autodrop
assert "torch" not in sys.modules
sys.modules.update(dict.fromkeys(["deepspeed", "datasets", "matplotlib", "peft", "torchvision"]))
import torch
model = torch.nn.Linear(2, 2)
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
controller = autodrop.AutoDropController(model, optimizer, total_steps=3)
for _ in range(3):
    optimizer.step()
    controller.step()
print(autodrop.__file__, controller.get_last_lr())
"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    process = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert process.stdout.decode() == f"{tmp_path}/site/autodrop/__init__.py [0.0]\n", process.stderr.decode()


def test_public_names():
    assert autodrop.__all__ == ["AutoDrop", "AutoDropConfig", "AutoDropController", "find_lr", "plot", "summarize"]
    public = {name for name in vars(autodrop.AutoDropController) if not name.startswith("_")}
    released = {"step", "history", "get_last_lr", "state_dict", "load_state_dict", "save_state", "load_state", "close"}
    assert public == released | {"log", "averaged", "finish", "is_finished", "rehearse"}


def test_imports_point_down_the_layers():
    row_of = {name: row for row, names in enumerate(LAYERS) for name in names}
    package = ROOT / "src/autodrop"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                if node.module == "checkpoint.schema":  # plain types, in which each part gives its state
                    continue
                for target in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert row_of[target] >= row_of[parts[0]], f"{path} imports {target}"


def test_the_schedule_has_never_heard_of_a_search_and_neither_face_of_the_other():
    package = ROOT / "src/autodrop"
    for path in (package / "schedule").glob("*.py"):
        assert not re.search("search|rehears|trial|early_drop|find_lr", path.read_text(), re.IGNORECASE), path
    assert "controller" not in (package / "callback.py").read_text()
    assert "callback" not in (package / "controller.py").read_text()
