"""Tells the user which splits and classes were found."""

import sys

MOST_CLASSES = 100
MOST_FOLDERS = 8


def summarize_data(sizes: dict[str, int], unused: list[str], class_names: list[str], left_out: dict[str, int]) -> str:
    splits = [f"{name} ({size:,} images)" for name, size in sizes.items()] + [f"{name} (not used)" for name in unused]
    lines = [
        f"Splits: {', '.join(splits)}",
        f"Classes ({len(class_names):,}): {shortened(class_names, MOST_CLASSES)}",
    ]
    if left_out:
        places = [f"{count:,} in {'the top folder' if place == '.' else place}" for place, count in left_out.items()]
        lines.append(f"Files left out, with no label or in no split: {shortened(places, MOST_FOLDERS)}")
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # which may lack a class's letters
    return "\n".join(lines).encode(encoding, "backslashreplace").decode(encoding)


def shortened(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
