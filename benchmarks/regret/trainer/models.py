"""Each `model` is transformers' own and goes to Trainer as it is. `forward` gives the logits that are scored."""

from peft import LoraConfig, get_peft_model
from torch import Tensor, float32, nn
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, LlamaConfig, LlamaForCausalLM

from ..pretrained import ENCODER

CHAT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
REPLY_TOKENS = 24


class WholeEncoder(nn.Module):
    """All of MiniLM with the usual head, and a vocabulary of `tokens` alone. Token 0 pads."""

    def __init__(self, tokens: Tensor) -> None:
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(ENCODER, num_labels=2)
        rows = self.model.get_input_embeddings().weight.detach()[tokens]
        self.model.set_input_embeddings(nn.Embedding.from_pretrained(rows, freeze=False, padding_idx=0))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens, attention_mask=tokens != 0).logits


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
