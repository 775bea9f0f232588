"""Errors whose cause says all, and that need no traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from huggingface_hub.errors import HfHubHTTPError, HFValidationError, OfflineModeIsEnabled

from .data.errors import DataError


@contextmanager
def exit_on_known_errors() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        sys.exit(f"error: {error}")
    except (HfHubHTTPError, HFValidationError, OfflineModeIsEnabled) as error:
        sys.exit(f"error: a request to the Hub failed: {' '.join(str(error).split())}")
