"""What is trained, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import nn

from .corpora import Characters, Images, Sentences
from .data import FewImages, FewSentences, ImageFeatures, Passages
from .pretrained import (
    LanguageModel,
    LoraClassifier,
    LoraLanguageModel,
    MeanPooledEncoder,
    PretrainedResNet,
    PretrainedViT,
)
from .scratch import GPT, LSTM, LinearProbe, ResNet, WindowMLP
from .trainer.data import AllShortSentences, CharacterWindows, Chats, LabelledImages, PlainLines, ShortSentences
from .trainer.models import ImageClassifier, LoraChatModel, SmallClassifier, SmallLlama, TextToText, WholeEncoder

# What people pass without tuning.
WHOLE_TRANSFORMER_RATE = 2e-5
LORA_RATE = 2e-4
ADAMW_RATE = 1e-3
SGD_RATE = 0.1
SGD_FINE_TUNE_RATE = 0.01
MUON_RATE = 0.02
T5_RATE = 3e-4


@dataclass(frozen=True, kw_only=True)
class Task:
    """The defaults are Trainer's. A field with `compare=False` changes no run, so editing it keeps the results."""

    data: type
    model: Callable[..., nn.Module]
    model_arguments: tuple[str, ...] = ()  # attributes of the loaded data
    steps: int
    batch_size: int
    weight_decay: float = 0.0
    clips: bool = True
    uses_sgd: bool = False
    title: str = field(compare=False)
    first_guess: float = field(compare=False)  # where the search for the best rate starts
    usual_rate: float = field(default=ADAMW_RATE, compare=False)
    is_fine_tune: bool = field(default=False, compare=False)
    repeats_data: bool = field(default=False, compare=False)  # for two epochs or more
    is_held_out: bool = field(default=False, compare=False)


class TrainerTask(Task):
    """Runs through a real Trainer, with AdamW and clipping."""


class MuonTask(Task):
    """Its usual optimizer is Muon."""


TASKS = {
    "gpt": Task(
        title="GPT from scratch, Shakespeare",
        data=Characters,
        model=GPT,
        model_arguments=("vocabulary", "context"),
        steps=1500,
        batch_size=8,
        weight_decay=0.1,
        first_guess=1e-2,
    ),
    "resnet-sgd": Task(
        title="ResNet from scratch, CIFAR-10, SGD",
        data=Images,
        model=ResNet,
        steps=1200,
        batch_size=16,
        weight_decay=5e-4,
        clips=False,
        uses_sgd=True,
        first_guess=3e-2,
        usual_rate=SGD_RATE,
    ),
    "probe": Task(
        title="Linear probe on ResNet-18, CIFAR-10",
        data=ImageFeatures,
        model=LinearProbe,
        steps=450,
        batch_size=32,
        first_guess=1e-2,
        repeats_data=True,
    ),
    "minilm": Task(
        title="MiniLM, SST-2",
        data=FewSentences,
        model=MeanPooledEncoder,
        model_arguments=("tokens",),
        steps=300,
        batch_size=8,
        first_guess=3e-4,
        usual_rate=WHOLE_TRANSFORMER_RATE,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "minilm-lora": Task(
        title="MiniLM with LoRA, SST-2, a long plateau",
        data=Sentences,
        model=LoraClassifier,
        model_arguments=("tokens",),
        steps=400,
        batch_size=8,
        first_guess=3e-3,
        usual_rate=LORA_RATE,
        is_fine_tune=True,
    ),
    "resnet18": Task(
        title="ResNet-18, CIFAR-10",
        data=FewImages,
        model=PretrainedResNet,
        steps=240,
        batch_size=16,
        first_guess=3e-3,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "distilgpt2-lora": Task(
        title="DistilGPT-2 with LoRA, Shakespeare",
        data=Passages,
        model=LoraLanguageModel,
        model_arguments=("tokens",),
        steps=120,
        batch_size=2,
        first_guess=3e-3,
        usual_rate=LORA_RATE,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "distilgpt2": Task(
        title="DistilGPT-2, Shakespeare",
        data=Passages,
        model=LanguageModel,
        model_arguments=("tokens",),
        steps=120,
        batch_size=2,
        first_guess=1e-4,
        usual_rate=WHOLE_TRANSFORMER_RATE,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "mlp-long": Task(
        title="MLP from scratch, Shakespeare, long",
        data=Characters,
        model=WindowMLP,
        model_arguments=("vocabulary",),
        steps=20_000,
        batch_size=2,
        weight_decay=0.01,
        first_guess=3e-3,
    ),
    "lstm-sgd": Task(
        title="LSTM from scratch, Shakespeare, SGD",
        data=Characters,
        model=LSTM,
        model_arguments=("vocabulary",),
        steps=1500,
        batch_size=8,
        uses_sgd=True,
        first_guess=1.0,
        usual_rate=SGD_RATE,
        is_held_out=True,
    ),
    "dinov2": Task(
        title="DINOv2, CIFAR-10",
        data=FewImages,
        model=PretrainedViT,
        steps=240,
        batch_size=16,
        first_guess=1e-4,
        usual_rate=WHOLE_TRANSFORMER_RATE,
        is_fine_tune=True,
        is_held_out=True,
        repeats_data=True,
    ),
    "encoder": TrainerTask(
        title="All of MiniLM with the usual head, SST-2",
        data=ShortSentences,
        model=WholeEncoder,
        model_arguments=("tokens",),
        steps=300,
        batch_size=8,
        first_guess=3e-5,
        usual_rate=WHOLE_TRANSFORMER_RATE,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "large-batch": TrainerTask(
        title="Llama from scratch, Shakespeare, large batches",
        data=CharacterWindows,
        model=SmallLlama,
        model_arguments=("vocabulary",),
        steps=400,
        batch_size=128,
        first_guess=1e-2,
        repeats_data=True,
    ),
    "chat-lora": TrainerTask(
        title="SmolLM2-135M-Instruct with LoRA, Shakespeare",
        data=Chats,
        model=LoraChatModel,
        model_arguments=("tokens",),
        steps=120,
        batch_size=2,
        first_guess=3e-3,
        usual_rate=LORA_RATE,
        is_fine_tune=True,
        is_held_out=True,
    ),
    "classifier": TrainerTask(
        title="Two layers of MiniLM with the usual head, an epoch of SST-2",
        data=AllShortSentences,
        model=SmallClassifier,
        model_arguments=("tokens",),
        steps=865,
        batch_size=8,
        first_guess=1e-4,
        usual_rate=WHOLE_TRANSFORMER_RATE,
        is_fine_tune=True,
    ),
    "vit": TrainerTask(
        title="ViT-Base, CIFAR-10",
        data=LabelledImages,
        model=ImageClassifier,
        steps=320,
        batch_size=8,
        first_guess=3e-4,
        usual_rate=WHOLE_TRANSFORMER_RATE,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "resnet18-sgd": Task(
        title="ResNet-18, CIFAR-10, SGD",
        data=FewImages,
        model=PretrainedResNet,
        steps=240,
        batch_size=16,
        weight_decay=1e-4,
        clips=False,
        uses_sgd=True,
        first_guess=3e-2,
        usual_rate=SGD_FINE_TUNE_RATE,
        is_fine_tune=True,
        repeats_data=True,
    ),
    "gpt-muon": MuonTask(
        title="GPT from scratch, Shakespeare, Muon",
        data=Characters,
        model=GPT,
        model_arguments=("vocabulary", "context"),
        steps=1000,
        batch_size=16,
        weight_decay=0.01,
        first_guess=1e-2,
        usual_rate=MUON_RATE,
    ),
    "t5": TrainerTask(
        title="T5-Small, restoring Shakespeare's capitals and punctuation",
        data=PlainLines,
        model=TextToText,
        model_arguments=("tokens",),
        steps=150,
        batch_size=4,
        first_guess=1e-3,
        usual_rate=T5_RATE,
        is_fine_tune=True,
        is_held_out=True,
    ),
}
