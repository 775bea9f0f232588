"""Small models that start from random weights."""

from torch import Tensor, nn
from torch.nn import functional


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
