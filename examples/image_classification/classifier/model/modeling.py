"""ResNets for small images: a 3×3 stem and no max-pool.

A saved model carries a copy of this file, so it imports nothing from beside it.
"""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import PretrainedConfig, PreTrainedModel
from transformers.modeling_outputs import ImageClassifierOutput

WIDE_STEM_CHANNELS = 16
# Convolutions are faster with channels last. With fewer channels than this, though, the backward pass of a strided 1×1
# convolution corrupts memory on an AVX2 CPU (torch 2.14).
MIN_CHANNELS_LAST_WIDTH = 8


class SmallResNetConfig(PretrainedConfig):
    model_type = "small_resnet"

    def __init__(
        self, width: int = 16, blocks: int | list[int] = 1, wide: bool = False, stem_stride: int = 1, **kwargs: Any
    ) -> None:
        self.width = width
        self.blocks = [blocks] * 3 if isinstance(blocks, int) else blocks
        self.wide = wide
        self.stem_stride = stem_stride
        super().__init__(**kwargs)


class BatchNorm(nn.BatchNorm2d):
    """FSDP2 and ZeRO-3 lower the precision of the weights but not of the statistics, a mix that torch rejects."""

    def forward(self, features: Tensor) -> Tensor:
        weight, bias = (parameter.to(self.running_mean.dtype) for parameter in (self.weight, self.bias))
        statistics = self.running_mean, self.running_var
        return nn.functional.batch_norm(features, *statistics, weight, bias, self.training, self.momentum, self.eps)


def convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False), BatchNorm(outputs))


class ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.first = convolution(inputs, outputs, 3, stride)
        self.second = convolution(outputs, outputs, 3)
        self.shortcut = nn.Identity() if (inputs, stride) == (outputs, 1) else convolution(inputs, outputs, 1, stride)

    def forward(self, features: Tensor) -> Tensor:
        return (self.second(self.first(features).relu()) + self.shortcut(features)).relu()


class WideBlock(nn.Module):
    """The pre-activation block of Zagoruyko and Komodakis (2016), with biases and the stride on the second layer."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.first = nn.Sequential(BatchNorm(inputs), nn.ReLU(), nn.Conv2d(inputs, outputs, 3, 1, 1))
        self.second = nn.Sequential(BatchNorm(outputs), nn.ReLU(), nn.Conv2d(outputs, outputs, 3, stride, 1))
        self.shortcut = nn.Identity() if (inputs, stride) == (outputs, 1) else nn.Conv2d(inputs, outputs, 1, stride)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features)) + self.shortcut(features)


class SmallResNet(PreTrainedModel):
    config_class = SmallResNetConfig
    main_input_name = "pixel_values"

    def __init__(self, config: SmallResNetConfig) -> None:
        super().__init__(config)
        block_class = WideBlock if config.wide else ResidualBlock
        self._no_split_modules = [block_class.__name__]
        channels, stride = WIDE_STEM_CHANNELS if config.wide else config.width, config.stem_stride
        kernel = max(3, stride + 1)  # leaves no gaps between its windows
        if config.wide:
            self.stem = nn.Sequential(nn.Conv2d(3, channels, kernel, stride, kernel // 2))
        else:
            self.stem = convolution(3, channels, kernel, stride).append(nn.ReLU())
        self.blocks = nn.Sequential()
        for stage, blocks in enumerate(config.blocks):
            for block in range(blocks):
                outputs = config.width * 2**stage
                self.blocks.append(block_class(channels, outputs, stride=2 if stage and not block else 1))
                channels = outputs
        self.last = nn.Sequential(BatchNorm(channels), nn.ReLU()) if config.wide else nn.Identity()
        self.classifier = nn.Linear(channels, config.num_labels)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.stem  # Accelerate asks for this when it applies FSDP2

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Conv2d):
            nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
            if module.bias is not None:
                nn.init.zeros_(module.bias)

    def forward(self, pixel_values: Tensor, labels: Tensor | None = None) -> ImageClassifierOutput:
        layout = torch.channels_last if self.config.width >= MIN_CHANNELS_LAST_WIDTH else torch.contiguous_format
        # DeepSpeed casts the weights but not the inputs.
        images = pixel_values.to(self.stem[0].weight.dtype).contiguous(memory_format=layout)
        logits = self.classifier(self.last(self.blocks(self.stem(images))).mean((2, 3)))
        loss = None if labels is None else nn.functional.cross_entropy(logits.float(), labels)
        return ImageClassifierOutput(loss=loss, logits=logits)
