"""Small data sets and models in the forms that the examples take."""

from pathlib import Path

import datasets
import numpy as np
import tokenizers
import transformers
from PIL import Image

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/image_classification"


def picture(label, seed, size=(8, 8)):
    """Dark noise for class 0, and light noise for class 1."""
    pixels = np.random.default_rng(seed).integers(0, 100, (*size, 3)) + 150 * label
    return Image.fromarray(pixels.astype(np.uint8))


def write_parquet(folder, image="img", label="label", splits=("train", "test"), classes=None, **more_columns):
    folder.mkdir(parents=True)
    for split in splits:
        labels = [index % 2 for index in range(24)]
        columns = {image: [picture(value, index) for index, value in enumerate(labels)], **more_columns}
        rows = datasets.Dataset.from_dict({**columns, label: [(classes or (0, 1))[value] for value in labels]})
        if classes is None:
            rows = rows.cast_column(label, datasets.ClassLabel(names=["dark", "light"]))
        rows.to_parquet(folder / f"{split}-00000-of-00001.parquet")
    return folder


def write_imagenet(folder):
    """In the Hub's layout: two training files, and a test split whose labels are all -1."""
    (folder / "data").mkdir(parents=True)
    names = datasets.ClassLabel(names=[f"class {index}" for index in range(8)])
    for file, name in enumerate(["train-00000-of-00002", "train-00001-of-00002", "validation-00000-of-00001", "test"]):
        images = [picture(index % 2, 10 * file + index, (20 + index, 30)) for index in range(10)]
        labels = [-1 if name == "test" else index % 8 for index in range(10)]
        rows = datasets.Dataset.from_dict({"image": images, "label": labels}).cast_column("label", names)
        rows.to_parquet(folder / f"data/{name}.parquet")
    return folder


def write_image_folder(folder):
    modes = ["L", "P", "RGBA", "RGB", "LA", "1", "CMYK"]
    for label, name in enumerate(["dark", "light"]):
        (folder / name).mkdir(parents=True)
        for index in range(14):
            mode = modes[index % len(modes)]
            image = picture(label, index, (5 + 3 * index, 30 - index)).convert(mode)
            image.save(folder / name / f"{index}.{'JPG' if mode == 'CMYK' else 'png'}")
    return folder


def write_text(folder):
    folder.mkdir(parents=True)
    for split in ("train", "validation"):
        datasets.Dataset.from_dict({"text": ["to be or not", "to be"] * 48}).to_parquet(folder / f"{split}.parquet")
    return folder


def write_image_model(folder):
    transformers.set_seed(0)
    config = transformers.Dinov2Config(hidden_size=8, num_hidden_layers=1, num_attention_heads=1, image_size=28)
    transformers.Dinov2Model(config).save_pretrained(folder)
    transformers.BitImageProcessor().save_pretrained(folder)
    return folder


def write_language_model(folder):
    transformers.set_seed(0)
    words = {word: index for index, word in enumerate(["<end>", "to", "be", "or", "not"])}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(words, unk_token="<end>"))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<end>").save_pretrained(folder)
    config = transformers.GPT2Config(vocab_size=5, n_embd=16, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)
    return folder
