"""Top-1 and top-5 accuracy and error."""

from pathlib import Path

import evaluate
import numpy as np


def load_metric() -> evaluate.EvaluationModule:
    # In memory, so that runs side by side do not contend for one cache file.
    return evaluate.load(str(Path(__file__).with_name("accuracy.py")), keep_in_memory=True)


def score(metric: evaluate.EvaluationModule, logits: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    best = np.argsort(-logits, axis=-1, kind="stable")[:, :5]
    top5 = float((best == labels[:, None]).any(-1).mean())
    return {**metric.compute(predictions=best[:, 0], references=labels), "top5_accuracy": top5, "top5_error": 1 - top5}
