"""Choose the command, run it on every rank, and turn failures into one message and an exit status."""

import argparse
import gc
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, NoReturn

from parfourier import __version__
from parfourier.errors import InputError, describe
from parfourier.progress import NOT_ROOT_LEVEL

if TYPE_CHECKING:
    from parfourier.parallel import Ranks

# Each is a module here with EXAMPLES, add_arguments(parser) and run(args, ranks) -> exit status.
COMMANDS = {
    "search": "find and measure periodic signals",
    "dedisperse": "write the DM trials of a filterbank or PSRFITS file as series",
    "fft": "transform a time series, or invert a spectrum",
    "inspect": "measure one signal of known frequency",
    "limit": "upper limit on a signal's amplitude, and search sensitivity",
    "barycentre": "take the Earth's motion, and a known binary orbit, out of the times",
    "simulate": "make a time series, a filterbank or an event list with known signals",
    "sift": "merge the candidates of many searches",
    "report": "make an HTML page of a finished search",
    "info": "describe a file, or this installation",
}
EXAMPLES = """\
examples:
  parfourier search beam.fil --dm 0 500 --report
  parfourier search obs.dat
  mpiexec -n 4 parfourier search obs.dat --zmax 100 --numharm 16 -o results
  parfourier search --help
"""
_ALIASES = {"barycentre": ["barycenter"]}
# Arguments that may differ between ranks. The smallest memory budget counts, and rank 0's scratch folder is used.
_NOT_COMPARED = ("run", "quiet", "memory", "scratch")
# How a message names the arguments that have no flag.
_POSITIONALS = {"inputs": "the input", "source": "the input", "results": "the results"}
# The exit status after a bug, as Python itself gives for an exception.
_EXIT_BUG = 1
# The exit status for bad input or options, as argparse gives.
_EXIT_BAD_INPUT = 2
# The exit status after a signal is this plus the signal's number, as in a shell.
_EXIT_SIGNALLED = 128


class _Parser(argparse.ArgumentParser):
    """A parser for many ranks: it raises its errors, and prints help only once."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _parse_optional(self, argument: str) -> Any:
        # argparse would take the value in `--fdot -1e-10` for an option.
        if re.match(r"-\.?\d", argument):
            return None
        return super()._parse_optional(argument)

    def _print_message(self, message: str, file: object = None) -> None:
        from parfourier.parallel.launch import is_first_task

        if is_first_task():
            sys.stdout.write(message)


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """The options of the command that `argv` starts with, and its function as `run`. No other command is imported."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="parfourier",
        description="Find and measure pulsars and other coherent signals in very long time series.",
        epilog=EXAMPLES,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"parfourier {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        aliases = _ALIASES.get(name, [])
        command = commands.add_parser(
            name,
            aliases=aliases,
            help=summary,
            description=summary,
            formatter_class=layout,
            # An abbreviated option would stop working as soon as a similar one was added.
            allow_abbrev=False,
        )
        if argv and argv[0] in (name, *aliases):
            module = import_module(f"parfourier.cli.{name}")
            module.add_arguments(command)
            command.add_argument("-q", "--quiet", action="store_true", help="log only warnings and errors")
            command.epilog = module.EXAMPLES
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _as_typed(name: str) -> str:
    """How a message names the argument that is stored under this name."""
    return _POSITIONALS.get(name, "--" + name.replace("_", "-"))


def _parse_together(ranks: "Ranks", argv: Sequence[str]) -> argparse.Namespace:
    """The arguments, once they are known to be the same on every rank. Collective."""
    from parfourier.parallel.agreement import check_same_installation, check_same_values

    check_same_installation(ranks)
    # Asking for help ends a rank before it would meet the others.
    help_flags = [word for word in argv[1:] if word in ("-h", "--help")]
    check_same_values(ranks, {"the command": [*argv[:1], *help_flags]})
    with ranks.together():
        args = parse_arguments(argv)
    compared = {_as_typed(name): value for name, value in vars(args).items() if name not in _NOT_COMPARED}
    check_same_values(ranks, compared)
    if "scratch" in args:
        args.scratch = ranks.broadcast(args.scratch)
    return args


def _complain(message: str) -> None:
    print(f"parfourier: error: {message}", file=sys.stderr, flush=True)


def _start_log(is_root: bool, is_quiet: bool) -> None:
    """Send the package's log to standard error. Only rank 0 reports progress."""
    log = logging.getLogger("parfourier")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    if is_root:
        log.setLevel(logging.WARNING if is_quiet else logging.INFO)
    else:
        log.setLevel(NOT_ROOT_LEVEL)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Keep the garbage collector away from the objects that a block makes.

    Imports make many objects and no garbage, and looking through them, then and at exit, takes 50 ms.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    # Each rank has one core, so the threads of a numerical library would only compete.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    # numpy reads those variables when it is first imported, which is here.
    from parfourier.parallel.launch import FailureReporter, join_world, must_explain_refusal
    from parfourier.parallel.signals import Stopped, stop_on_signals

    try:
        ranks = join_world()
    except InputError as error:
        if must_explain_refusal():
            _complain(str(error))
        return _EXIT_BAD_INPUT
    reporter = FailureReporter(ranks)
    try:
        with _without_collection():
            args = _parse_together(ranks, sys.argv[1:] if argv is None else argv)
        _start_log(ranks.is_root, args.quiet)
        with stop_on_signals():
            return args.run(args, ranks)
    except (InputError, OSError, MemoryError) as error:
        message = describe(error)
        return reporter.fail(lambda: _complain(message), _EXIT_BAD_INPUT)
    except Stopped as stop:
        message = str(stop)
        return reporter.fail(lambda: _complain(message), _EXIT_SIGNALLED + stop.number)
    except Exception:
        trace = traceback.format_exc()
        return reporter.fail(lambda: _complain(f"a bug stopped rank {ranks.rank}.\n{trace}"), _EXIT_BUG)
