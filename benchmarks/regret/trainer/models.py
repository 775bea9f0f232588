"""Each `model` is transformers' own and goes to Trainer as it is. `forward` gives the logits that are scored."""

from peft import LoraConfig, get_peft_model
from torch import Tensor, float32, nn
from transformers import (
    AutoModelForCausalLM,
    AutoModelForImageClassification,
    AutoModelForSeq2SeqLM,
    AutoModelForSequenceClassification,
    LlamaConfig,
    LlamaForCausalLM,
)

from ..pretrained import ENCODER

CHAT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
REPLY_TOKENS = 24
IMAGE_CLASSIFIER = "google/vit-base-patch16-224"
IMAGE_SIZE = 64
TEXT_TO_TEXT = "google-t5/t5-small"
TARGET_TOKENS = 12


class WholeEncoder(nn.Module):
    """All of MiniLM with the usual head, and a vocabulary of `tokens` alone. Token 0 pads."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(ENCODER, num_labels=2)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.set_input_embeddings(nn.Embedding.from_pretrained(rows, freeze=False, padding_idx=0))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens, attention_mask=tokens != 0).logits


class SmallClassifier(WholeEncoder):
    """Its first two layers, with frozen word embeddings."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__(tokens)
        del self.model.bert.encoder.layer[2:]
        self.model.get_input_embeddings().requires_grad_(False)


class ImageClassifier(nn.Module):
    """The first two layers of ViT-Base with a new head, on 16 patches."""

    def __init__(self) -> None:
        super().__init__()
        options = {"num_labels": 10, "num_hidden_layers": 2, "ignore_mismatched_sizes": True}
        whole = AutoModelForImageClassification.from_pretrained(IMAGE_CLASSIFIER, **options).vit.embeddings
        self.model = AutoModelForImageClassification.from_pretrained(IMAGE_CLASSIFIER, image_size=IMAGE_SIZE, **options)
        positions = self.model.vit.embeddings.position_embeddings
        positions.data.copy_(whole.interpolate_pos_encoding(positions, IMAGE_SIZE, IMAGE_SIZE))

    def forward(self, images: Tensor) -> Tensor:
        return self.model(pixel_values=images).logits


class TextToText(nn.Module):
    """All of T5-Small, with a vocabulary of `tokens` alone. A row is the source and then the target. Token 0 pads."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModelForSeq2SeqLM.from_pretrained(TEXT_TO_TEXT)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.resize_token_embeddings(len(tokens)).weight.data.copy_(rows)  # the head is tied to them

    def forward(self, tokens: Tensor) -> Tensor:
        source, target = tokens[:, :-TARGET_TOKENS], tokens[:, -TARGET_TOKENS:].contiguous()
        return self.model(input_ids=source, attention_mask=source != 0, labels=target).logits


class LoraChatModel(nn.Module):
    """All of SmolLM2's smallest chat model with PEFT's defaults, and a vocabulary of `tokens` alone."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        model = AutoModelForCausalLM.from_pretrained(CHAT_MODEL, dtype=float32)
        rows = model.get_input_embeddings().weight.detach()[tokens]
        model.resize_token_embeddings(len(tokens)).weight.data.copy_(rows)  # the head is tied to them
        self.model = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM"))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens, use_cache=False).logits[:, -REPLY_TOKENS - 1 : -1]


class SmallLlama(nn.Module):
    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        shape = {"hidden_size": 48, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 2}
        self.model = LlamaForCausalLM(LlamaConfig(vocab_size=vocabulary, use_cache=False, **shape))

    def forward(self, characters: Tensor) -> Tensor:
        return self.model(input_ids=characters).logits[:, :-1]
