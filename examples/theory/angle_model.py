"""The paper's model of the angle and its Algorithm 2, beside Lemma 1 and Theorem 3. See benchmarks/paper/README.md."""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

MOMENTUM = 0.9
METHODS = {"heavy ball": 0.0, "Nesterov": 1.0, "gradient descent": 1 / (1 - MOMENTUM)}  # the update's s
START = np.ones(20)
GRADIENT_BOUND = 1.0  # G, of `objective`
NOISE = 1.0  # δ: the root of the mean squared norm of the gradient's noise
DROPS = 60


@dataclass(frozen=True)
class AngleModel:
    epsilon: float = 0.5  # lifts the limit above a right angle
    gamma: float = 0.2  # how soon the limit is near
    threshold: float = 0.5  # τ₀

    def angle(self, rate: float, steps: np.ndarray) -> np.ndarray:
        return math.pi / 2 * (1 + self.epsilon * rate) * (1 - 1 / (1 + self.gamma * rate * steps))

    def slope(self, rate: float, steps: int) -> float:
        return math.pi / 2 * (1 + self.epsilon * rate) * self.gamma * rate / (1 + self.gamma * rate * steps) ** 2

    def gap(self, rate: float) -> int:
        """Algorithm 2: the steps that a rate lasts, until the angle's slope is down to the threshold."""
        threshold = min(self.threshold, self.gamma * rate / 2)
        return next(steps for steps in count(1) if self.slope(rate, steps) <= threshold)

    @property
    def kappas(self) -> tuple[float, float]:
        """By Lemma 1, each gap times its rate lies between these."""
        return (math.sqrt(math.pi) - 1) / self.gamma, math.sqrt(2 * math.pi / (3 * self.threshold)) / self.gamma


def stage_rates(drops: int) -> np.ndarray:
    return 1 / (np.arange(drops) + 2)  # as in the proof; the theorem's statement has (i + 1)^(-2/3)


def unified_momentum(
    start: np.ndarray, gradient: Callable[[np.ndarray], np.ndarray], rates: np.ndarray, s: float
) -> Iterator[np.ndarray]:
    """The point before each step."""
    point = last_scaled = start
    for rate in rates:
        yield point
        move = rate * gradient(point)
        scaled = point - s * move
        point, last_scaled = point - move + MOMENTUM * (scaled - last_scaled), scaled


def objective(points: np.ndarray) -> np.ndarray:
    """Convex, zero at the origin, and with a gradient no longer than 1."""
    return np.sqrt(1 + (points**2).sum(-1)) - 1


def least_errors(rates: np.ndarray, s: float, trials: int = 50) -> np.ndarray:
    """For each length of run, the least mean error so far: what Theorem 3 bounds."""
    generator = np.random.default_rng(0)

    def gradient(points: np.ndarray) -> np.ndarray:
        noise = generator.normal(0, NOISE / math.sqrt(len(START)), points.shape)
        return points / (objective(points)[:, None] + 1) + noise

    points = unified_momentum(np.tile(START, (trials, 1)), gradient, rates, s)
    return np.minimum.accumulate([objective(point).mean() for point in points])


def error_bound(model: AngleModel, steps: np.ndarray, s: float) -> np.ndarray:
    """Theorem 3. It says nothing of runs so short that its denominator is not positive."""
    low, high = model.kappas
    most_drops, fewest_drops = np.sqrt(2 * steps / low), np.sqrt(2 * steps / high) - 3
    from_start = MOMENTUM / (1 - MOMENTUM) * objective(START) * np.log((most_drops + 1) / 2)
    from_distance = (1 - MOMENTUM) * (START @ START) / 2
    spread = (2 * s * MOMENTUM + 1) * (GRADIENT_BOUND**2 + NOISE**2) / (2 * (1 - MOMENTUM))
    total = from_start + from_distance + spread * high * np.log(most_drops)
    return total / (low * np.where(fewest_drops > 0, fewest_drops, np.nan))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/theory"))
    output_dir = parser.parse_args().output_dir

    model, rates = AngleModel(), stage_rates(DROPS)
    gaps = np.array([model.gap(rate) for rate in rates])
    schedule, steps = np.repeat(rates, gaps), np.arange(1, gaps.sum() + 1)
    figure = Figure(figsize=(13, 6.5), dpi=90, layout="constrained")
    panels = figure.subplot_mosaic([["fixed", "angle", "error"], ["gaps", "rate", "error"]])

    for rate in (0.5, 0.1, 0.02):
        panels["fixed"].plot(np.degrees(model.angle(rate, np.arange(1500))), label=f"rate {rate}")
    panels["fixed"].set(title="The model of the angle", xlabel="step", ylabel="degrees")
    angles = np.concatenate([model.angle(rate, np.arange(gap)) for rate, gap in zip(rates, gaps, strict=True)])
    panels["angle"].plot(np.degrees(angles[:300]))
    panels["angle"].set(title="Algorithm 2: the angle", xlabel="step", ylabel="degrees")
    panels["rate"].plot(schedule[:300], drawstyle="steps-post")
    panels["rate"].set(title="Algorithm 2: the rate", xlabel="step")
    panels["gaps"].fill_between(range(DROPS), *(kappa / rates for kappa in model.kappas), alpha=0.2, label="Lemma 1")
    panels["gaps"].plot(gaps, ".", label="Algorithm 2")
    panels["gaps"].set(title="Steps between drops", xlabel="drop")
    print(f"gap × rate: {min(gaps * rates):.2f} to {max(gaps * rates):.2f}; Lemma 1 allows", end=" ")
    print("{:.2f} to {:.2f}".format(*model.kappas))

    for index, (name, s) in enumerate(METHODS.items()):
        errors, bounds = least_errors(schedule, s), error_bound(model, steps, s)
        panels["error"].loglog(steps, errors, color=f"C{index}", label=name)
        panels["error"].loglog(steps, bounds, "--", color=f"C{index}")
        print(f"{name}: error {errors[-1]:.3g} after {steps[-1]} steps; Theorem 3 allows {bounds[-1]:.3g}")
    panels["error"].set(title="Least mean error, and Theorem 3 (dashed)", xlabel="steps")
    for name in ("fixed", "gaps", "error"):
        panels[name].legend()
    output_dir.mkdir(parents=True, exist_ok=True)
    figure.savefig(output_dir / "angle_model.png")


if __name__ == "__main__":
    main()
