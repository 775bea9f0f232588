"""Data whose rows have one length, so that Trainer's default collator can stack them."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import datasets
import torch
from torch import Tensor
from torch.nn import functional
from transformers import AutoTokenizer

from ..corpora import SHAKESPEARE_URL, Batch, Characters, Sentences, load
from ..data import Rows, _first_images
from ..pretrained import ENCODER
from .models import CHAT_MODEL, IMAGE_SIZE, REPLY_TOKENS, TARGET_TOKENS, TEXT_TO_TEXT

IGNORED_LABEL = -100


class Examples(Rows):
    """Serves both Trainer and a plain loop, with the same batches."""

    def examples(self) -> list[dict[str, Tensor]]:
        """For a language model, whose labels are the last tokens of its input."""
        tokens, labels = self.splits["train"]
        labels = functional.pad(labels, (tokens.shape[1] - labels.shape[1], 0), value=IGNORED_LABEL)
        return [{"input_ids": row, "labels": label} for row, label in zip(tokens, labels, strict=True)]

    def training_batches(self, size: int, generator: torch.Generator) -> Iterator[Batch]:
        """In the order of Trainer's sampler."""
        inputs, labels = self.splits["train"]
        for seed in count(generator.initial_seed()):
            for rows in torch.randperm(len(labels), generator=generator.manual_seed(seed)).split(size):
                yield inputs[rows], labels[rows]


class ShortSentences(Examples):
    """SST-2, cut or padded to 32 tokens. Token 0 pads."""

    def __init__(self, folder: Path | None) -> None:
        data = datasets.load_dataset(str(folder / "sst2") if folder else "SetFit/sst2")
        column = "sentence" if "sentence" in data["train"].column_names else "text"
        data["train"] = data["train"].shuffle(seed=0, keep_in_memory=True).take(800)
        tokenizer = AutoTokenizer.from_pretrained(ENCODER)
        options = {"padding": "max_length", "truncation": True, "max_length": 32, "return_tensors": "pt"}
        encoded = {name: tokenizer(list(split[column]), **options)["input_ids"] for name, split in data.items()}
        self.tokens = torch.cat(list(encoded.values())).unique()
        self.splits = {
            name: (torch.searchsorted(self.tokens, tokens), torch.tensor(list(data[name]["label"])))
            for name, tokens in encoded.items()
        }

    def examples(self) -> list[dict[str, Tensor]]:
        rows = zip(*self.splits["train"], strict=True)
        return [{"input_ids": row, "attention_mask": (row != 0).long(), "labels": label} for row, label in rows]


class AllShortSentences(ShortSentences):
    """With every training sentence."""

    def __init__(self, folder: Path | None) -> None:
        sentences = load(Sentences, folder)
        self.tokens = sentences.tokens
        self.splits = {name: (tokens[:, :32], labels) for name, (tokens, labels) in sentences.splits.items()}


class LabelledImages(Examples):
    """CIFAR-10, enlarged."""

    def __init__(self, folder: Path | None) -> None:
        self.splits = {
            name: (functional.interpolate(images.permute(0, 3, 1, 2) / 2, size=IMAGE_SIZE, mode="bilinear"), labels)
            for name, (images, labels) in _first_images(folder, train=1280, validation=1000, test=1000).items()
        }

    def examples(self) -> list[dict[str, Tensor]]:
        return [{"pixel_values": image, "labels": label} for image, label in zip(*self.splits["train"], strict=True)]


class PlainLines(Examples):
    """Passages of Shakespeare in lower case and with no punctuation, each followed by the passage as it was."""

    def __init__(self, folder: Path | None) -> None:
        if folder:
            data = datasets.load_dataset(str(folder / "shakespeare"))
            lines = [*data["train"]["text"], *data["validation"]["text"]]
        else:
            lines = list(datasets.load_dataset("text", data_files=SHAKESPEARE_URL)["train"]["text"])
        tokenizer = AutoTokenizer.from_pretrained(TEXT_TO_TEXT)
        options = {"padding": "max_length", "truncation": True, "max_length": 16, "return_tensors": "pt"}
        text = torch.tensor(tokenizer(" ".join(lines))["input_ids"])
        parts = text.tensor_split([len(text) * 81 // 100, len(text) * 9 // 10])
        pairs = {}
        for (name, size), part in zip({"train": 600, "validation": 256, "test": 256}.items(), parts, strict=True):
            targets = part.unfold(0, TARGET_TOKENS, len(part) // size)[:size]
            plain = [re.sub("[^a-z ]", "", passage.lower()) for passage in tokenizer.batch_decode(targets)]
            pairs[name] = torch.cat([tokenizer(plain, **options)["input_ids"], targets], dim=1)
        self.tokens = torch.cat(list(pairs.values())).unique()
        renumbered = {name: torch.searchsorted(self.tokens, rows) for name, rows in pairs.items()}
        self.splits = {name: (rows, rows[:, -TARGET_TOKENS:]) for name, rows in renumbered.items()}

    def examples(self) -> list[dict[str, Tensor]]:
        rows = ((row[:-TARGET_TOKENS], target) for row, target in zip(*self.splits["train"], strict=True))
        return [{"input_ids": row, "attention_mask": (row != 0).long(), "labels": target} for row, target in rows]


class Chats(Examples):
    """Requests to continue 12 tokens of Shakespeare, in the model's chat template. Only the reply is scored."""

    def __init__(self, folder: Path | None) -> None:
        if folder:
            data = datasets.load_dataset(str(folder / "shakespeare"))
            lines = [*data["train"]["text"], *data["validation"]["text"]]
        else:
            lines = list(datasets.load_dataset("text", data_files=SHAKESPEARE_URL)["train"]["text"])
        tokenizer = AutoTokenizer.from_pretrained(CHAT_MODEL)
        messages = [{"role": "system", "content": "Continue the play."}, {"role": "user", "content": "PASSAGE"}]
        template = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
        opening, closing = tokenizer(template.split("PASSAGE"), add_special_tokens=False)["input_ids"]

        text = torch.tensor(tokenizer("\n".join(lines))["input_ids"])
        parts = text.tensor_split([len(text) * 81 // 100, len(text) * 9 // 10])
        chats = {}
        for (name, size), part in zip({"train": 240, "validation": 64, "test": 64}.items(), parts, strict=True):
            passages = part.unfold(0, 12 + REPLY_TOKENS, len(part) // size)[:size].tolist()
            chats[name] = torch.tensor([[*opening, *passage[:12], *closing, *passage[12:]] for passage in passages])
        self.tokens = torch.cat(list(chats.values())).unique()
        renumbered = {name: torch.searchsorted(self.tokens, rows) for name, rows in chats.items()}
        self.splits = {name: (rows, rows[:, -REPLY_TOKENS:]) for name, rows in renumbered.items()}


class CharacterWindows(Examples):
    """The same three parts of Shakespeare as `Characters` has, in windows that do not overlap."""

    def __init__(self, folder: Path | None) -> None:
        characters = load(Characters, folder)
        self.vocabulary = characters.vocabulary
        windows = {name: text.unfold(0, 33, 33)[:25_600] for name, text in characters.splits.items()}
        self.splits = {name: (rows, rows[:, 1:]) for name, rows in windows.items()}
