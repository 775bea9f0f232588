"""Small data sets in the forms that the examples take."""

from pathlib import Path

import datasets
import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[1]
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


def write_image_folder(folder):
    modes = ["L", "P", "RGBA", "RGB", "LA", "1", "CMYK"]
    for label, name in enumerate(["dark", "light"]):
        (folder / name).mkdir(parents=True)
        for index in range(14):
            mode = modes[index % len(modes)]
            image = picture(label, index, (5 + 3 * index, 30 - index)).convert(mode)
            image.save(folder / name / f"{index}.{'JPG' if mode == 'CMYK' else 'png'}")
    return folder
