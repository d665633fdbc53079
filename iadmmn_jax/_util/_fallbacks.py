"""Why a slower path ran: for the logger `iadmmn_jax`, and for `explain`."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_reasons: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("reasons", default=None)


def note_fallback(reason: str) -> None:
    logging.getLogger("iadmmn_jax").info(reason)
    if (reasons := _reasons.get()) is not None and reason not in reasons:
        reasons.append(reason)


@contextlib.contextmanager
def collecting_fallbacks() -> Iterator[list[str]]:
    token = _reasons.set(reasons := list[str]())
    try:
        yield reasons
    finally:
        _reasons.reset(token)


def cached(entry: object) -> bool:
    """Whether to use this entry of a cache, or None. Its reasons come only when it is made."""
    return entry is not None and _reasons.get() is None
