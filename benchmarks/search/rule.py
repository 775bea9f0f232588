"""When a search ends, and the rate that it settles on."""

import math
from dataclasses import dataclass
from statistics import fmean, stdev

from .ladder import Ladder, Rung, Setting, best_rung, climbed

BLOW_UP = 1.2  # times the best score
LEAST_FALL = 0.02  # of the first score; less is a plateau
PLATEAU_MARGIN = 4  # below the first rung that did harm
PLATEAU_CEILING = 8  # times the user's rate
PATIENCE = 8  # times the best rung's rate


@dataclass(frozen=True)
class Constants:
    """Each design changes at most two of these."""

    harmless_within: float = 0.03  # of the best score
    standard_errors: float = 2.0  # a rung within so many of the best, batch for batch, is harmless too
    share_per_fall: float = 0.6
    least_share: float = 1 / 32
    largest_share: float = 1 / 4
    sgd_share: float | None = 1 / 3
    kept_within: float = 2.5


def settle(ladder: Ladder, setting: Setting, constants: Constants) -> float | None:
    """The rate to hold, or `None` while the climb should go on."""
    if not (rungs := climbed(ladder)):
        return None
    best, latest = best_rung(ladder), rungs[-1]
    harmful = [rung for rung in rungs if _does_harm(rung, best, constants)]
    has_blown_up = latest.score > BLOW_UP * best.score
    fall = 1 - best.score / ladder[0].score
    if fall < LEAST_FALL:
        if has_blown_up or (not setting.find_lr and latest.rate >= PLATEAU_CEILING * setting.user_rate):
            return _rate_on_a_plateau(harmful, setting.user_rate)
        return None

    last_harmless = max(rung.rate for rung in rungs if rung not in harmful)
    rate = math.sqrt(best.rate * last_harmless) * _share(fall, setting, constants)
    is_too_high = setting.user_rate > rate * constants.kept_within
    is_too_low = setting.find_lr and setting.user_rate < rate / constants.kept_within
    if not is_too_high and not setting.find_lr:  # higher rungs could only raise the estimate
        return setting.user_rate
    harmful_in_a_row = sum(rung.rate > last_harmless for rung in rungs)
    if has_blown_up or harmful_in_a_row >= 2 or latest.rate >= PATIENCE * best.rate:
        return rate if is_too_high or is_too_low else setting.user_rate
    return None


def _does_harm(rung: Rung, best: Rung, constants: Constants) -> bool:
    excesses = [loss - least for loss, least in zip(rung.losses, best.losses, strict=True)]
    noise = constants.standard_errors * stdev(excesses) / math.sqrt(len(excesses))
    return fmean(excesses) > max(constants.harmless_within * best.score, min(noise, (BLOW_UP - 1) * best.score))


def _share(fall: float, setting: Setting, constants: Constants) -> float:
    """Of the rate that is best over a few steps. Where there is little to gain, noise costs more than speed earns."""
    if setting.uses_sgd and constants.sgd_share:
        return constants.sgd_share
    return min(max(constants.share_per_fall * fall, constants.least_share), constants.largest_share)


def _rate_on_a_plateau(harmful: list[Rung], user_rate: float) -> float:
    """Nothing was gained, so only harm speaks against the user's rate."""
    return harmful[0].rate / PLATEAU_MARGIN if harmful and harmful[0].rate <= user_rate else user_rate
