"""A transformer that blows up by itself at a high rate."""

from torch import Tensor, nn

from ..regret.corpora import Characters
from ..regret.tasks import Task


class PostNormGPT(nn.Module):
    """Torch's own layers, which normalise after each residual sum, as the first transformer and BERT do."""

    def __init__(self, vocabulary: int, context: int, width: int = 48, depth: int = 4) -> None:
        super().__init__()
        self.embed = nn.Embedding(vocabulary, width)
        self.positions = nn.Embedding(context, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 2 * width, dropout=0.0, batch_first=True) for _ in range(depth)
        )
        self.head = nn.Linear(width, vocabulary)
        self.mask = nn.Transformer.generate_square_subsequent_mask(context)

    def forward(self, characters: Tensor) -> Tensor:
        x = self.embed(characters) + self.positions.weight
        for layer in self.layers:
            x = layer(x, self.mask, is_causal=True)
        return self.head(x)


POST_NORM_GPT = Task(
    title="Post-norm transformer from scratch, Shakespeare",
    data=Characters,
    model=PostNormGPT,
    model_arguments=("vocabulary", "context"),
    steps=1500,
    batch_size=8,
    first_guess=3e-3,
)
