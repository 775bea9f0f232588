"""A small ResNet for small images: a 3×3 stem, no max-pool, and three stages."""

from typing import Any

import torch
from arguments import ModelArguments
from torch import Tensor, nn
from transformers import PretrainedConfig, PreTrainedModel
from transformers.modeling_outputs import ImageClassifierOutput


class SmallResNetConfig(PretrainedConfig):
    model_type = "small_resnet"

    def __init__(self, width: int = 16, blocks: int = 1, **kwargs: Any) -> None:
        self.width = width
        self.blocks = blocks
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


class SmallResNet(PreTrainedModel):
    config_class = SmallResNetConfig
    main_input_name = "pixel_values"
    _no_split_modules = ["ResidualBlock"]  # noqa: RUF012

    def __init__(self, config: SmallResNetConfig) -> None:
        super().__init__(config)
        channels = config.width
        self.stem = convolution(3, channels, 3)
        self.blocks = nn.Sequential()
        for stage in range(3):
            for block in range(config.blocks):
                outputs = config.width * 2**stage
                self.blocks.append(ResidualBlock(channels, outputs, stride=2 if stage and not block else 1))
                channels = outputs
        self.classifier = nn.Linear(channels, config.num_labels)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.stem  # Accelerate asks for this when it applies FSDP2

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Conv2d):
            nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")

    def forward(self, pixel_values: Tensor, labels: Tensor | None = None) -> ImageClassifierOutput:
        # DeepSpeed casts the weights but not the inputs. Convolutions are faster with channels last.
        images = pixel_values.to(self.stem[0].weight.dtype, memory_format=torch.channels_last)
        logits = self.classifier(self.blocks(self.stem(images).relu()).mean((2, 3)))
        loss = None if labels is None else nn.functional.cross_entropy(logits.float(), labels)
        return ImageClassifierOutput(loss=loss, logits=logits)


def build_model(args: ModelArguments, class_names: list[str]) -> SmallResNet:
    id2label = dict(enumerate(class_names))
    label2id = {name: index for index, name in id2label.items()}
    if args.model_name_or_path is not None:
        return SmallResNet.from_pretrained(args.model_name_or_path, id2label=id2label, label2id=label2id)
    return SmallResNet(SmallResNetConfig(args.width, args.blocks, id2label=id2label, label2id=label2id))
