"""Run a command, and turn what goes wrong into one line and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from . import _commands, _runtime
from ._arguments import parser
from ._output import tell

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    resumable = getattr(options, "out", None) and options.command == "fit"
    advice = "; run the same command with --resume to go on" if resumable else ""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: tell(f"warning: {message}")
            if options.command != "top":
                _runtime.prepare(options.device, getattr(options, "distribute", None))
            getattr(_commands, options.command)(options)
            sys.stdout.flush()
        return 0
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        tell(f"interrupted{advice}")
        code = _INTERRUPTED
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        reason = str(error).partition("\n")[0] or "out of memory"
        if jax.distributed.is_initialized() and _runtime.is_network_failure(error):
            reason = f"lost contact with another process{advice} ({reason[:200]})"
        tell(f"error: {reason}")
        code = 1
    if jax.distributed.is_initialized():  # an orderly shutdown would wait for the others
        _runtime.leave(code)
    return code
