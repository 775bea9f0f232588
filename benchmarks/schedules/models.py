"""Networks small enough to train in seconds on one core."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModelForSequenceClassification

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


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


class ViT(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.embed = nn.Linear(8 * 8 * 3, width)
        self.body = Transformer(16, width, is_causal=False)
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        patches = images.view(-1, 4, 8, 4, 8 * 3).transpose(2, 3).reshape(-1, 16, 8 * 8 * 3)
        return self.head(self.body(self.embed(patches)).mean(1))


class GPT(nn.Module):
    def __init__(self, vocabulary: int, context: int, width: int = 48) -> None:
        super().__init__()
        self.embed = nn.Embedding(vocabulary, width)
        nn.init.normal_(self.embed.weight, std=0.02)
        self.body = Transformer(context, width, is_causal=True)
        self.head = nn.Linear(width, vocabulary)

    def forward(self, characters: Tensor) -> Tensor:
        return self.head(self.body(self.embed(characters)))


class Encoder(nn.Module):
    """MiniLM's first two layers, with frozen embeddings of `tokens` alone. Token 0 pads."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(ENCODER, num_hidden_layers=2, num_labels=2)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.set_input_embeddings(nn.Embedding.from_pretrained(rows, padding_idx=0))
        # The classifier reads only the first token, so the last feed-forward layer can skip the others.
        last_attention = self.model.bert.encoder.layer[-1].attention
        last_attention.register_forward_hook(lambda _module, _inputs, outputs: (outputs[0][:, :1], *outputs[1:]))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens, attention_mask=tokens != 0).logits
