"""What can go wrong in a rehearsal."""

_LONGEST_ERROR = 200


class CannotRehearse(Exception):
    """Raised on all ranks together, with the reason in words. The run then keeps the user's rate."""


class NotALoss(TypeError):
    def __init__(self, value: object) -> None:
        shape = f" of the shape {list(value.shape)}" if hasattr(value, "shape") else ""
        super().__init__(
            f"AutoDrop: a training step must return its loss as one number, and gave a {type(value).__name__}{shape}."
        )


def in_one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_LONGEST_ERROR]}"
