"""Sums over a rank's share of the weights."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from ..weights.coordinates import Block

# Up to here float64 costs little. It keeps angles near 0° sharp, and the squares of tiny moves from underflowing.
_LONGEST_WIDE_DOT = 2**16


class PartialSum:
    """This rank's share of a sum over all ranks. Adds its terms late and at once, which saves many small kernels."""

    def __init__(self) -> None:
        self._terms: dict[tuple[torch.device, torch.dtype, int], list[Tensor]] = defaultdict(list)

    def add(self, term: Tensor, block: Block) -> None:
        self._terms[term.device, term.dtype, block.replicas].append(term)

    def add_dot(self, a: Tensor, b: Tensor, block: Block, scratch: Tensor | None = None) -> None:
        if len(a) <= _LONGEST_WIDE_DOT:
            wide = widest_float(a.device)
            self.add(a.to(wide).dot(b.to(wide)), block)
        else:
            # `sum` adds pairwise. An fp32 `dot` is hardly faster, and is off by 1e-4 on moves of even size, as Adam's.
            self.add(torch.mul(a, b, out=scratch).sum(), block)

    def add_to(self, total: Tensor) -> None:
        for (device, _, replicas), terms in self._terms.items():
            if len(terms) == replicas == 1 and device == total.device:
                total += terms[0]
            else:
                term = torch.stack(terms).sum(dtype=widest_float(device))
                total += (term.float() if total.dtype == torch.float32 else term).to(total.device) / replicas


def totals(sums: Sequence[PartialSum | int], device: torch.device) -> Tensor:
    result = torch.zeros(len(sums), dtype=widest_float(device), device=device)
    for index, value in enumerate(sums):
        if isinstance(value, PartialSum):
            value.add_to(result[index])
        elif value:
            result[index].add_(value)
    return result


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
