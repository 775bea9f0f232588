"""The rules in float64 NumPy, written apart from the package and importing none of it."""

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


def span_angles(points, span=3):
    """The angle of the default policy at each point but the first."""
    return [
        angle(points[t] - points[t - span], points[t - span] - points[t - 2 * span]) if t >= 2 * span else None
        for t in range(1, len(points))
    ]


def weighted_mean(points):
    return np.average(np.array(points, dtype=np.float64), axis=0, weights=np.arange(1, len(points) + 1))
