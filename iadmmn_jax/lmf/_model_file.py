"""The place where estimators pickled with the release 9fe055e look for `Fitted`."""

from .storage._model_file import Fitted

__all__ = ["Fitted"]
