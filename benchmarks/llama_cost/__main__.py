"""What AutoDrop costs on a Llama-shaped model, whole and with LoRA. After a stop, the same command goes on."""

import argparse
import gc
import hashlib
import json
import logging
import sys
from pathlib import Path

import torch
import transformers

import autodrop

from .parts import PARTS, Figures, free_the_device
from .table import table
from .trainers import RUN_STEPS, SIZES, Subject

CASES = {"whole": False, "LoRA": True}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.llama_cost", description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--size", choices=SIZES, help="by default 1B on a GPU, and toy on a CPU")
    parser.add_argument("--steps", type=int, default=200, help="that are timed; recover copies once in 100")
    parser.add_argument("--results", type=Path, default=Path("runs/gpu/cost.jsonl"), help="gets a line for each part")
    args = parser.parse_args()
    args.size = args.size or ("1B" if args.device == "cuda" else "toy")
    if not 0 < args.steps < RUN_STEPS // 2:
        parser.error(f"--steps {args.steps} is not allowed: it must be from 1 to {RUN_STEPS // 2 - 1}.")
    if args.device == "cuda":
        if not torch.cuda.is_available():
            parser.error(f"torch {torch.__version__} sees no CUDA device. For a toy run, give --device cpu.")
        if torch.cuda.device_count() > 1:
            parser.error("Trainer would use every GPU that it sees. Name one in CUDA_VISIBLE_DEVICES.")
        if (free := torch.cuda.mem_get_info()[0] / 1e9) < (needed := SIZES[args.size].gigabytes):
            parser.error(f"--size {args.size} needs about {needed} GB, and {free:.0f} GB are free. Give a smaller one.")
    return args


def describe(args: argparse.Namespace) -> str:
    """Results count only for the setting that they were measured in."""
    files = sorted(Path(autodrop.__file__).parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    device = torch.cuda.get_device_name() if args.device == "cuda" else "CPU"
    libraries = f"torch {torch.__version__}, transformers {transformers.__version__}, AutoDrop's code {code}"
    return f"Size {args.size}, {args.steps} steps, {device}, {libraries}."


def main() -> None:
    args = parse()
    logging.getLogger("autodrop").setLevel(logging.ERROR)
    gc.freeze()  # a collection that walks all the libraries would hit one Trainer by chance
    setting = describe(args)
    args.results.parent.mkdir(parents=True, exist_ok=True)
    args.results.touch()
    lines = [json.loads(line) for line in args.results.read_text().splitlines()]
    done = {(line["case"], line["part"]): line["figures"] for line in lines if line["setting"] == setting}

    cases: dict[str, Figures] = {case: {} for case in CASES}
    for case, has_lora in CASES.items():
        for part, measure in PARTS.items():
            if (figures := done.get((case, part))) is None:
                print(f"measuring {case}: {part}", file=sys.stderr)
                figures = measure(Subject(SIZES[args.size], has_lora, torch.device(args.device)), args.steps)
                with args.results.open("a") as file:
                    file.write(json.dumps({"case": case, "part": part, "figures": figures, "setting": setting}) + "\n")
                free_the_device()
            cases[case] |= figures
            report = f"{table(cases)}\n\n{setting}\n"
            args.results.with_suffix(".md").write_text(report, encoding="utf-8")
    print(report, end="")


if __name__ == "__main__":
    main()
