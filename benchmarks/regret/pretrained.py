"""Pretrained models from the Hub, cut down where one core needs it."""

import torch
import torchvision
from huggingface_hub import hf_hub_download
from peft import LoraConfig, inject_adapter_in_model
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel, AutoModelForSequenceClassification

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
LANGUAGE_MODEL = "distilbert/distilgpt2"
RESNET = "timm/resnet18.a1_in1k"
VISION_TRANSFORMER = "facebook/dinov2-small"


class MeanPooledEncoder(nn.Module):
    """MiniLM's first two layers, with frozen embeddings of `tokens` alone. Token 0 pads."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModel.from_pretrained(ENCODER, num_hidden_layers=2, add_pooling_layer=False)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.set_input_embeddings(nn.Embedding.from_pretrained(rows, padding_idx=0))
        self.head = nn.Linear(self.model.config.hidden_size, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        is_word = tokens != 0
        states = self.model(input_ids=tokens, attention_mask=is_word).last_hidden_state
        return self.head((states * is_word[..., None]).sum(1) / is_word.sum(1, keepdim=True))


class LoraClassifier(nn.Module):
    """MiniLM's first three layers with LoRA and the usual head. It stays at chance for long, even at its best rate."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(ENCODER, num_labels=2, num_hidden_layers=3)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.set_input_embeddings(nn.Embedding.from_pretrained(rows, padding_idx=0))
        inject_adapter_in_model(LoraConfig(target_modules=["query", "value"]), self.model)
        self.model.classifier.requires_grad_(True)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens, attention_mask=tokens != 0).logits


class LanguageModel(nn.Module):
    """All of DistilGPT-2, with a vocabulary of `tokens` alone."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModel.from_pretrained(LANGUAGE_MODEL)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.set_input_embeddings(nn.Embedding.from_pretrained(rows, freeze=False))

    def forward(self, tokens: Tensor) -> Tensor:
        states = self.model(input_ids=tokens, use_cache=False).last_hidden_state
        return functional.linear(states, self.model.get_input_embeddings().weight)


class LoraLanguageModel(LanguageModel):
    """With PEFT's defaults: rank 8 on the attention's input projection."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__(tokens)
        inject_adapter_in_model(LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True), self.model)


class PretrainedResNet(nn.Module):
    """ImageNet's ResNet-18 with a new head, and without its last stage, which would see one pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.model = torchvision.models.resnet18()
        self.model.load_state_dict(load_file(hf_hub_download(RESNET, "model.safetensors")))
        self.model.layer4, self.model.fc = nn.Identity(), nn.Linear(256, 10)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        return self.model(images.permute(0, 3, 1, 2))


class PretrainedViT(nn.Module):
    """DINOv2's first two layers with a new head, on images enlarged to 16 patches."""

    def __init__(self) -> None:
        super().__init__()
        self.model = AutoModel.from_pretrained(VISION_TRANSFORMER, num_hidden_layers=2)
        # Resized once, and not at every step.
        embeddings = self.model.embeddings
        positions = embeddings.interpolate_pos_encoding(torch.empty(1, 17, self.model.config.hidden_size), 56, 56)
        embeddings.position_embeddings = nn.Parameter(positions.detach().contiguous())
        self.head = nn.Linear(self.model.config.hidden_size, 10)

    def forward(self, images: Tensor) -> Tensor:
        enlarged = functional.interpolate(images.permute(0, 3, 1, 2), size=56, mode="bilinear")
        return self.head(self.model(pixel_values=enlarged).last_hidden_state.mean(1))
