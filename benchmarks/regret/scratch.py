"""Small models that start from random weights."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))


class ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = _convolution(inputs, outputs, 3, stride=2)
        self.second = _convolution(outputs, outputs, 3, stride=1)
        self.shortcut = _convolution(inputs, outputs, 1, stride=2)

    def forward(self, x: Tensor) -> Tensor:
        return (self.second(self.first(x).relu()) + self.shortcut(x)).relu()


class ResNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            _convolution(3, 16, 3, stride=2), nn.ReLU(), ResidualBlock(16, 32), ResidualBlock(32, 64)
        )
        self.head = nn.Linear(64, 10)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.body(images.permute(0, 3, 1, 2)).mean((2, 3)))


class TransformerBlock(nn.Module):
    def __init__(self, width: int, heads: int, *, is_causal: bool) -> None:
        super().__init__()
        self.heads, self.is_causal = heads, is_causal
        norm, linear = partial(nn.LayerNorm, width, bias=False), partial(nn.Linear, bias=False)
        self.project_in = nn.Sequential(norm(), linear(width, 3 * width))
        self.project_out = linear(width, width)
        self.mlp = nn.Sequential(norm(), linear(width, 2 * width), nn.ReLU(), linear(2 * width, width))

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project_in(x).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value, is_causal=self.is_causal)
        x = x + self.project_out(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Transformer(nn.Module):
    def __init__(self, length: int, width: int, *, is_causal: bool) -> None:
        super().__init__()
        self.positions = nn.Parameter(0.02 * torch.randn(length, width))
        self.blocks = nn.Sequential(*(TransformerBlock(width, 2, is_causal=is_causal) for _ in range(2)))
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.blocks(x + self.positions))


class GPT(nn.Module):
    def __init__(self, vocabulary: int, context: int, width: int = 48) -> None:
        super().__init__()
        self.embed = nn.Embedding(vocabulary, width)
        nn.init.normal_(self.embed.weight, std=0.02)
        self.body = Transformer(context, width, is_causal=True)
        self.head = nn.Linear(width, vocabulary)

    def forward(self, characters: Tensor) -> Tensor:
        return self.head(self.body(self.embed(characters)))


class WindowMLP(nn.Module):
    """Predicts from the last six characters. A step is cheap, so a run can be long."""

    window = 6

    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(vocabulary, 16)
        self.layers = nn.Sequential(nn.Linear(16 * self.window, 96), nn.ReLU(), nn.Linear(96, vocabulary))

    def forward(self, characters: Tensor) -> Tensor:
        padded = functional.pad(self.embed(characters), (0, 0, self.window - 1, 0))
        return self.layers(padded.unfold(1, self.window, 1).flatten(2))


class LSTM(nn.Module):
    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(vocabulary, 32)
        self.body = nn.LSTM(32, 96, batch_first=True)
        self.head = nn.Linear(96, vocabulary)

    def forward(self, characters: Tensor) -> Tensor:
        return self.head(self.body(self.embed(characters))[0])


class LinearProbe(nn.Linear):
    def __init__(self) -> None:
        super().__init__(256, 10)
