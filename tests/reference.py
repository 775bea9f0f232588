"""The rules in float64 NumPy, written apart from the package and importing none of it."""

from itertools import pairwise

import numpy as np


def angle(a, b):
    lengths = np.linalg.norm(a) * np.linalg.norm(b)
    if lengths == 0 or not np.isfinite(lengths):
        return None
    return float(np.degrees(np.arccos(np.clip(a @ b / lengths, -1, 1))))


class Algorithm1:
    def __init__(self, x, lr, factor=0.2, min_lr=1e-4, threshold=0.01, max_threshold=1.0, delay=20):
        self.y, self.s, self.omega, self.z, self.k = np.array(x, dtype=np.float64), None, None, None, 0
        self.lr, self.theta = lr, threshold
        self.factor, self.floor, self.max_theta, self.delay = factor, min(lr, min_lr), max_threshold, delay
        self.angles, self.rates, self.drops = [], [], []

    def end_of_interval(self, x):
        """Returns the weights to go on from."""
        x = np.array(x, dtype=np.float64)
        s = x - self.y
        omega = None if self.s is None else angle(s, self.s)
        if self.z is None and None not in (omega, self.omega) and abs(omega - self.omega) < self.theta:
            self.z, self.k = np.zeros_like(x), 0
        if self.z is not None:
            self.k += 1
            self.z += self.k * x
            if self.k == self.delay:
                x = 2 * self.z / (self.k * (self.k + 1))
                self.lr = max(self.floor, self.lr * self.factor)
                self.theta = min(self.max_theta, self.theta / self.factor)
                self.z = None
                self.drops.append(len(self.angles) + 1)
        self.y, self.s, self.omega = x, s, omega
        self.angles.append(omega)
        self.rates.append(self.lr)
        return x


def span_angles(points, span=10):
    """The angle of the default policy at each point but the first: between the halves of the last two spans."""
    result = []
    for end in range(1, len(points)):
        start = max(0, end - 2 * span)
        middle = -(-(start + end) // 2)
        result.append(angle(points[end] - points[middle], points[middle] - points[start]))
    return result


def noise_share(points):
    """Without momentum, of the two halves of a path."""
    middle = points[len(points) // 2]
    return 1 - np.cos(np.radians(angle(points[-1] - middle, middle - points[0])))


class DefaultRule:
    """Policy "auto" in a run of one epoch and 200 steps or more, in which every move has an angle.

    `measure()` returns the next angle. `levels` gets each step's rate over the user's.
    """

    def __init__(self, measure, total, warmup=0, momentum=0.0):
        self.measure, self.total, self.momentum = measure, total, momentum
        self.interval, self.held = round(total / 100), 1
        self.levels = [step / warmup for step in range(warmup)]
        self.hold()
        steps_left = total - len(self.levels)
        self.levels += [self.held * left / (steps_left + 1) for left in range(steps_left, 0, -1)]

    def hold(self):
        """Until the angle saturates or the deadline comes, and through the four snapshots that are averaged."""
        angles = []
        while len(self.levels) + 5 * self.interval <= 0.8 * self.total:
            angles.append(self.train(self.interval))
            latest = angles[19:][-6:]
            is_level = len(latest) == 6 and np.polyfit(range(6), latest, 1)[0] <= 0
            if is_level and self.share(np.mean(latest), 10 * self.interval) > 0.85:
                break
        for _ in range(4):
            if len(self.levels) + self.interval <= 0.8 * self.total:
                self.train(self.interval)

    def train(self, steps):
        self.levels += [self.held] * steps
        self.held = 0.75
        return self.measure()

    def share(self, angle, span):
        carried = self.momentum * (1 - self.momentum**span) / (1 - self.momentum**2)
        return (1 - np.cos(np.radians(angle))) / (1 - carried * (1 - self.momentum**span) / (span - 2 * carried))


def smoothed(points, window, factor=0.95, threshold=0.1):
    """The UAI 2024 rule on the points after each step. Returns the angle and the rate's scale after each window."""
    means = np.array(points, dtype=np.float64)[: len(points) // window * window]
    moves = np.diff(means.reshape(-1, window, means.shape[1]).mean(axis=1), axis=0)
    angles, scales, buffer, last = [None, None], [1.0, 1.0], [], None
    for before, after in pairwise(moves):
        angles.append(angle(before, after))
        scales.append(scales[-1])
        buffer = [*buffer, angles[-1]][-10:]
        if len(buffer) == 10:
            kernel = np.exp(-(np.arange(9, -1, -1) ** 2) / (2 * min(np.std(buffer), 5) ** 2))
            value = np.average(buffer, weights=kernel)
            if last is not None and value - last < threshold:
                scales[-1], buffer, value = scales[-1] * factor, [], None
            last = value
    return angles, scales


def weighted_mean(points):
    return np.average(np.array(points, dtype=np.float64), axis=0, weights=np.arange(1, len(points) + 1))


def running_average(points, first_step=1):
    """Of the weights after `first_step`, the next step and so on. A weight halves in 8% of the steps so far."""
    steps = np.arange(first_step - 1, first_step + len(points), dtype=np.float64)
    weights = np.diff((steps / steps[-1]) ** (np.log(2) / 0.08))
    return np.average(np.array(points, dtype=np.float64), axis=0, weights=weights)
