"""The paper's noisy quadratic model under the real controller, beside Theorem 1. See benchmarks/paper/README.md."""

import argparse
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from autodrop import AutoDropController

CURVATURES = np.arange(1, 201) / 10  # the diagonal of A; that of the noise is all ones
START = 3.0  # of every coordinate
RATES = (0.06, 0.03, 0.01, 0.001)
SMOOTHED_STEPS = 20
# With a delay of 1, the average is the present point: the rate halves and the weights stay.
HALVING = {"factor": 0.5, "delay": 1, "min_lr": 0.001, "threshold": 0.01, "max_threshold": 0.01}


@dataclass
class Trace:
    losses: np.ndarray  # after each step, without the noise's constant share
    angles: np.ndarray  # NaN at the first step
    rates: np.ndarray  # after each step


def descend(rate: float, steps: int, seed: int = 0, **options: Any) -> Trace:
    curvatures, noise = torch.from_numpy(CURVATURES), torch.Generator().manual_seed(seed)
    model = torch.nn.ParameterList([torch.full_like(curvatures, START)])
    optimizer = torch.optim.SGD(model.parameters(), lr=rate)
    controller = AutoDropController(model, optimizer, policy="paper", interval=1, **options)
    point, losses = model[0], []
    for _ in range(steps):
        point.grad = curvatures * (point.detach() - torch.randn(len(point), generator=noise))
        optimizer.step()
        controller.step()
        losses.append(CURVATURES @ point.detach().numpy() ** 2 / 2)
    angles, rates = (np.array([record[key] for record in controller.history], float) for key in ("angle", "lr"))
    return Trace(np.array(losses), angles, rates)


def limit_angle(rate: float) -> float:
    """Theorem 1, in degrees."""
    weights = CURVATURES**2 / (2 - rate * CURVATURES)
    return float(np.degrees(np.arccos(-rate / 2 * np.average(CURVATURES, weights=weights))))


def expected_losses(rate: float, steps: int) -> np.ndarray:
    """Each coordinate forgets its start, and takes on the variance that the theorem's proof derives."""
    remembered = (1 - rate * CURVATURES) ** (2 * np.arange(1, steps + 1)[:, None])
    variances = rate * CURVATURES / (2 - rate * CURVATURES)
    return (remembered * START**2 + (1 - remembered) * variances) @ CURVATURES / 2


def smoothed(angles: np.ndarray) -> np.ndarray:
    return np.convolve(angles, np.full(SMOOTHED_STEPS, 1 / SMOOTHED_STEPS), "valid")


def draw(fixed: dict[float, Trace], halved: Trace) -> Figure:
    figure = Figure(figsize=(10, 6.5), dpi=100, layout="constrained")
    (loss, angle), (halved_loss, halved_angle) = figure.subplots(2, 2, sharey="col")
    theory = {"color": "black", "linestyle": "--", "linewidth": 0.9}
    for rate, trace in fixed.items():
        loss.plot(trace.losses, linewidth=0.9, label=f"rate {rate}")
        loss.plot(expected_losses(rate, len(trace.losses)), **theory)
        angle.plot(smoothed(trace.angles), linewidth=0.9)
        angle.axhline(limit_angle(rate), **theory)
    loss.plot([], **theory, label="closed form")
    loss.legend(ncols=2)
    halved_loss.plot(halved.losses, color="C4", linewidth=0.9)
    halved_angle.plot(smoothed(halved.angles), color="C4", linewidth=0.9)
    halved_angle.plot([limit_angle(rate) for rate in halved.rates], **theory)
    for step in np.flatnonzero(np.diff(halved.rates)):
        halved_loss.axvline(step + 1, color="grey", linestyle=":")
    for panel, title in ((loss, "Fixed rates"), (halved_loss, "The rate halves at each saturation")):
        panel.set(title=title, xlabel="step", ylabel="loss", yscale="log")
    for panel in (angle, halved_angle):
        panel.set(title="Angle, and its limit by Theorem 1", xlabel="step", ylabel="degrees, mean of 20 steps")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/theory"))
    parser.add_argument("--steps", type=int, default=2000, help="at each fixed rate; halving gets three times as many")
    args = parser.parse_args()
    output_dir, steps = args.output_dir, args.steps
    if steps <= SMOOTHED_STEPS:
        parser.error(f"--steps {steps} is not allowed: it must be above {SMOOTHED_STEPS}.")
    logging.getLogger("autodrop").setLevel(logging.WARNING)

    fixed = {rate: descend(rate, steps, observe=True) for rate in RATES}
    halved = descend(RATES[0], 3 * steps, **HALVING)
    for rate, trace in fixed.items():
        print(f"rate {rate}: {trace.angles[steps // 2 :].mean():.2f}° measured, {limit_angle(rate):.2f}° by Theorem 1")
    print(f"halving: final rate {halved.rates[-1]:.3g}, final loss {halved.losses[-1]:.3g}")
    output_dir.mkdir(parents=True, exist_ok=True)
    draw(fixed, halved).savefig(output_dir / "noisy_quadratic.png")


if __name__ == "__main__":
    main()
