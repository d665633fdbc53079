"""The place where estimators pickled with the release 9fe055e look for `Status`."""

from ._engine._status import Status

__all__ = ["Status"]
