"""Accuracy as a local `evaluate` module, which needs no Hub."""

import datasets
import evaluate


class Accuracy(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        return evaluate.MetricInfo(
            description="The shares of right and of wrong predictions.",
            citation="",
            features=datasets.Features({"predictions": datasets.Value("int64"), "references": datasets.Value("int64")}),
        )

    def _compute(self, predictions: list[int], references: list[int]) -> dict[str, float]:
        wrong = sum(predicted != true for predicted, true in zip(predictions, references, strict=True))
        return {"accuracy": 1 - wrong / len(references), "error": wrong / len(references)}
