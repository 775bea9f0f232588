"""The forward and backward pass of a step, which a CUDA device replays from a graph."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

WARM_UP_PASSES = 3  # in which kernels are compiled and chosen, as a capture cannot do that
Batch = dict[str, Tensor]


class Passes:
    """Calling it sets the gradients, and returns the loss.

    The optimizer's step stays outside the graph, so that its hooks run and its rate can be a plain number.
    """

    def __init__(self, model: nn.Module, *, bf16: bool) -> None:
        self.model, self.bf16 = model, bf16
        self.weights = [weights for weights in model.parameters() if weights.requires_grad]
        # Laid out like the weights, as a fused optimizer needs.
        self.gradients = [torch.zeros_like(weights) for weights in self.weights]
        self.loss = torch.zeros((), device=self.weights[0].device)
        self.graph: torch.cuda.CUDAGraph | None = None
        self.captured_batch: Batch = {}

    def __call__(self, batch: Batch) -> Tensor:
        if not self.model.training:
            self.model.train()
        if self.graph is not None and len(batch["labels"]) == len(self.captured_batch["labels"]):
            for name, values in batch.items():
                self.captured_batch[name].copy_(values)
            self.graph.replay()
        else:  # an epoch's short last batch is not worth compiling for
            self._run(self.forward, batch)
        for weights, gradient in zip(self.weights, self.gradients, strict=True):
            weights.grad = gradient
        return self.loss.clone()

    def forward(self, batch: Batch) -> Tensor:
        return self.model(**batch).loss

    def capture(self, batch: Batch, forward: Callable[[Batch], Tensor]) -> None:
        """For batches of this size. `forward` is the method of that name, which may have been compiled."""
        self.model.train()
        self.captured_batch = {name: values.clone() for name, values in batch.items()}
        statistics = [buffer.clone() for buffer in self.model.buffers()]
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(WARM_UP_PASSES):
                self._run(forward, self.captured_batch)
        with torch.cuda.graph(graph, stream=stream):
            self._run(forward, self.captured_batch)
        torch.cuda.current_stream().wait_stream(stream)
        for buffer, values in zip(self.model.buffers(), statistics, strict=True):
            buffer.copy_(values)
        self.graph = graph

    def _run(self, forward: Callable[[Batch], Tensor], batch: Batch) -> None:
        # A cached cast of a weight would be missing from the graph.
        with torch.autocast(self.loss.device.type, torch.bfloat16, enabled=self.bf16, cache_enabled=False):
            loss = forward(batch)
        torch._foreach_copy_(self.gradients, torch.autograd.grad(loss, self.weights))
        self.loss.copy_(loss.detach())
