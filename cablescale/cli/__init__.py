"""The command line: parse, call, print."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from cablescale.pipeline.executor.environment import ONE_THREAD

# Exit statuses. argparse ends with 2.
FAILED = 1
INCOMPLETE = 3
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        _own_the_process()
    try:
        from cablescale.cli.parser import parse

        arguments = parse(sys.argv[1:] if argv is None else argv)
        from cablescale.cli import commands

        problems = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("\nInterrupted. The same command takes up any finished work.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        from cablescale.pipeline.executor.remote import explain

        print(f"Error: {explain(error)}", file=sys.stderr)
        return FAILED
    for problem in problems:
        print(f"Incomplete: {problem}", file=sys.stderr)
    return INCOMPLETE if problems else 0


def _own_the_process() -> None:
    for name, value in ONE_THREAD.items():  # before numpy starts its threads
        os.environ.setdefault(name, value)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a cable's name may not fit the terminal's encoding
    # The libraries make many lasting objects. Searching them for garbage, at the start and again at the exit,
    # is a good part of a small scan.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
