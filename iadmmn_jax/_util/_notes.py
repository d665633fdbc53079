"""Notes for the user, on standard error."""

import sys

from tqdm import tqdm


def tell(message: str) -> None:
    tqdm.write(f"iadmmn: {message}", file=sys.stderr)  # above any progress bar
