"""The `jaxgmm` command: its arguments, and one module for each subcommand.

It may import every other folder, but does so only once there is work to do, as JAX is slow to load.
"""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from jaxgmm.cli.arguments import parser
from jaxgmm.errors import JaxgmmError


def _keep_compilations() -> None:
    """Let JAX keep compiled programs in the user's cache folder, unless it is set up otherwise."""
    try:
        folder = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgmm"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _say(message: Exception | str, *_: object) -> None:
    lines = [str(message), *getattr(message, "__notes__", ())]
    print("jaxgmm:", *" ".join(lines).split(), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code. Given `argv`, it leaves the environment alone."""
    arguments = parser().parse_args(argv)
    if argv is None:
        _keep_compilations()
        if arguments.command != "reproduce":  # in a short run, collecting only slows JAX's import
            gc.disable()
            atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _say  # type: ignore[assignment]
            import_module(f"jaxgmm.cli.{arguments.command}").run(arguments)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (JaxgmmError, OSError) as error:
        _say(error)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
