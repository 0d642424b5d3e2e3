"""The `popfit` command: finds the commands, and turns errors into one message and an exit code."""

import gc
import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from popfit import cli
from popfit.cli.terminal import harmless
from popfit.errors import InputError, PopfitError

_FIRST = ("demo", "run", "fit", "init", "report", "models", "simulate", "risk", "equilibria", "bifurcate")
_INTERRUPTED = 130


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Greek name must not stop an old console
    # Importing the scientific libraries makes a million long-lived objects. Searching them for garbage, as they
    # arrive and again at exit, would take a fifth of a small run.
    gc.set_threshold(200_000, 10, 10)
    code = run_command(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def run_command(arguments: Sequence[str]) -> int:
    """Returns 0 when done, 2 for bad input, 1 when no result could be had."""
    words = list(arguments) or ["--help"]
    try:
        typer.main.get_command(_application()).main(words, prog_name="popfit")
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            print("Interrupted. Earlier results are unchanged.", file=sys.stderr)
        return int(ending.code or 0)
    except PopfitError as error:
        print(f"Error: {harmless(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except Exception as error:
        if os.environ.get("POPFIT_TRACEBACK"):
            raise
        print(f"Error: {_unforeseen(error)}", file=sys.stderr)
        return 1
    return 0


def _unforeseen(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"{error}."
    if isinstance(error, MemoryError):
        return "Out of memory. Run again with --jobs 1, or ask for less."
    return (
        f"an unexpected {type(error).__name__} ({error}). This is a fault in popfit; "
        "set POPFIT_TRACEBACK=1 and run again to see where."
    )


def _application() -> typer.Typer:
    # Plain help: rich's takes longer to import than everything else here together.
    application = typer.Typer(
        rich_markup_mode=None,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
    )
    application.callback()(_popfit)
    names = [module.name for module in pkgutil.iter_modules(cli.__path__) if module.name != "main"]
    for name in sorted(names, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST)):
        module = importlib.import_module(f"{cli.__name__}.{name}")
        if hasattr(module, "command"):
            application.command(name)(module.command)
    return application


def _print_version(asked: bool) -> None:
    if asked:
        from popfit.study.provenance import version_of

        print(f"popfit {version_of('popfit')}")
        raise typer.Exit


def _popfit(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit rival ODE population models to counts, and see what they imply. Start with `popfit demo`."""
