"""Run a command, and turn what goes wrong into one line and an exit code.

Usage comes first and the heavy imports after it, so that help and usage errors are immediate.
"""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from ._arguments import parser

_INTERRUPTED = 130


def _run(options: Namespace) -> None:
    if options.command == "top":
        from ._top import top

        return top(options)
    from . import _commands, _runtime

    _runtime.prepare(options.device, getattr(options, "distribute", None))
    getattr(_commands, options.command)(options)


def _is_distributed() -> bool:
    runtime = sys.modules.get("jax.distributed")
    return runtime is not None and runtime.is_initialized()


def _reported_errors() -> tuple[type[Exception], ...]:
    of_jax = (sys.modules["jax.errors"].JaxRuntimeError,) if "jax.errors" in sys.modules else ()
    return ValueError, OSError, MemoryError, *of_jax


def _is_network_failure(error: BaseException) -> bool:
    words = ("gloo", "nccl", "connection", "unavailable", "deadline")
    return any(word in str(error).lower() for word in words)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    from ._output import tell

    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    resumable = getattr(options, "out", None) and options.command == "fit"
    advice = "; run the same command with --resume to go on" if resumable else ""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: tell(f"warning: {message}")
            _run(options)
            sys.stdout.flush()
        return 0
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        tell(f"interrupted{advice}")
        code = _INTERRUPTED
    except _reported_errors() as error:
        reason = str(error).partition("\n")[0] or "out of memory"
        if _is_distributed() and _is_network_failure(error):
            reason = f"lost contact with another process{advice} ({reason[:200]})"
        tell(f"error: {reason}")
        code = 1
    if _is_distributed():  # an orderly shutdown would wait for the others
        from ._runtime import leave

        leave(code)
    return code
