"""The first design, which the others are measured against. It repeats a rung while the score falls fast."""

import math

from .climb import next_rate as next_rate_without_repeats
from .ladder import HARMLESS, Ladder, Setting, best_rung, climbed, has_moved

FAST_FALL = 0.96
GAIN = 0.995
BLOW_UP = 1.2
MARGIN = 3
KEPT_WITHIN = 2.5


def probe_batches(total_steps: int) -> int:
    return min(max(4, total_steps // 75), 32)


def rung_steps(total_steps: int) -> int:
    return max(3, round(total_steps / 100))


def next_rate(ladder: Ladder, user_rate: float) -> float:
    if len(ladder) > 1 and ladder[-1].score < FAST_FALL * best_rung(ladder[:-1]).score:
        return ladder[-1].rate
    return next_rate_without_repeats(ladder, user_rate)


def settle(ladder: Ladder, setting: Setting) -> float | None:
    if not (rungs := climbed(ladder)):
        return None
    gainful, harmless, best = [], [], ladder[0].score
    for rung in rungs:
        if rung.score < GAIN * best:
            gainful.append(rung.rate)
        if rung.score <= HARMLESS * best:
            harmless.append(rung.rate)
        best = min(best, rung.score)

    latest, user_rate = rungs[-1], setting.user_rate
    if not setting.find_lr and gainful and gainful[-1] >= 2 * user_rate:
        return user_rate
    last_gain = gainful[-1] if gainful else harmless[-1]
    if latest.score <= BLOW_UP * best and (latest.rate < 4 * last_gain or not has_moved(ladder)):
        return None
    rate = math.sqrt(last_gain * harmless[-1]) / MARGIN
    is_too_high = rate < user_rate / KEPT_WITHIN
    is_too_low = setting.find_lr and rate > user_rate * KEPT_WITHIN
    return rate if is_too_high or is_too_low else user_rate
