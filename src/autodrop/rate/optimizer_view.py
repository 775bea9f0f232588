"""The optimizer as the user's scheduler sees it during a run: the same in all but the rates, which are its own.

Many schedulers compute the next rate from the group's present one, so they must never find AutoDrop's there.
"""

import copy
from collections.abc import Iterator, MutableMapping
from operator import itemgetter
from typing import Any, Protocol

import wrapt


class ScheduledRates(Protocol):
    def scheduled_groups(self) -> int | None:
        """How many groups the scheduler sets. `None` once the run is over."""

    def read_scheduled(self, index: int) -> float: ...

    def write_scheduled(self, index: int, rate: float) -> None: ...


class OptimizerView(wrapt.ObjectProxy):  # type: ignore[type-arg]
    """torch checks an optimizer's type, and Accelerate pairs a scheduler with it by equality. A proxy passes both."""

    def __init__(self, optimizer: Any, rates: ScheduledRates) -> None:
        super().__init__(optimizer)
        self._self_rates = rates

    @property
    def param_groups(self) -> Any:
        count = self._self_rates.scheduled_groups()
        groups = self.__wrapped__.param_groups
        return groups if count is None else [_GroupView(groups[i], i, self._self_rates) for i in range(count)]

    # A copy or a pickle of the scheduler gets the optimizer itself.

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.__wrapped__, memo)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return itemgetter(0), ((self.__wrapped__,),)


def viewed(value: Any) -> Any:
    return value.__wrapped__ if type(value) is OptimizerView else value


class _GroupView(MutableMapping[str, Any]):
    def __init__(self, group: dict[str, Any], index: int, rates: ScheduledRates) -> None:
        self._group = group
        self._index = index
        self._rates = rates

    def __getitem__(self, key: str) -> Any:
        return self._rates.read_scheduled(self._index) if key == "lr" else self._group[key]

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "lr":
            self._rates.write_scheduled(self._index, float(value))
        else:
            self._group[key] = value

    def __delitem__(self, key: str) -> None:
        del self._group[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)
