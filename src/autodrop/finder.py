"""Finds a Trainer's learning rate, and does not train."""

from collections.abc import Callable
from datetime import timedelta

from transformers import Trainer

from .config import seconds
from .hosts.trainer_detour import detour
from .hosts.trainer_finder import Answered, Finder
from .hosts.trainer_internals import is_on_policy, why_sampling_has_no_score
from .rehearsal.failures import CannotRehearse
from .reporting.log import Log
from .viewing.found import FoundRate

Budget = float | str | timedelta | None


def find_lr(trainer: Trainer, budget: Budget = None) -> FoundRate:
    """Rehearse the run's first steps at several rates, and leave `trainer` as it was. Call it on all ranks.

    Args:
        budget: a time such as "5m", which buys longer trials on other batches, and a narrower range.
    """
    if not isinstance(trainer, Trainer):
        raise TypeError(f"AutoDrop: find_lr takes a Trainer, and was given a {type(trainer).__name__}.")
    found = find_in(trainer, trainer.train, budget)
    Log(speaks=trainer.args.process_index == 0).info(" ".join(repr(found).splitlines()))
    return found


def find_in(trainer: Trainer, train: Callable[[], object], budget: Budget) -> FoundRate:
    """`train` enters the loop of `trainer`."""
    finder = Finder(trainer, seconds("budget", budget))
    if is_on_policy(trainer):
        raise _cannot(why_sampling_has_no_score(trainer))
    try:
        with detour(trainer, finder):
            train()
    except Answered as answer:
        return answer.found
    except CannotRehearse as error:
        raise _cannot(str(error)) from None
    raise _cannot("the trainer never began a step")


def _cannot(why: str) -> RuntimeError:
    return RuntimeError(f"AutoDrop cannot search for the rate, because {why}.")
