"""The `mjls` command: its subcommands, and how mistakes and warnings reach the user."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from mjls_bench.cli.compare import compare
from mjls_bench.cli.envs import envs
from mjls_bench.cli.evaluate import evaluate
from mjls_bench.cli.identify import identify
from mjls_bench.cli.options import as_option
from mjls_bench.cli.report import report
from mjls_bench.cli.reproduce import reproduce
from mjls_bench.cli.simulate import simulate
from mjls_bench.cli.solve import solve
from mjls_bench.cli.speed import speed
from mjls_bench.cli.stability import stability
from mjls_bench.cli.train import train
from mjls_bench.reporting.encoding import SPELL_OUT

app = typer.Typer(
    name="mjls",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mjls-gym {version('mjls-gym')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve Markov jump linear systems, train agents on them, and compare with the optimum."""


class _Command(TyperCommand):
    """A command during which the library's messages advise options, not Python arguments."""

    def invoke(self, ctx: Any) -> Any:
        from mjls_gym.advice import arguments_spelled  # Imported late, so that --help is quick.

        with arguments_spelled(as_option):
            return super().invoke(ctx)


# In the order of the help. The first does without the library, and need not wait for its import.
app.command()(envs)
for _function in (
    solve,
    stability,
    identify,
    train,
    evaluate,
    simulate,
    compare,
    report,
    reproduce,
    speed,
):
    app.command(cls=_Command)(_function)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit: 0 on success, 1 on an error, 2 on bad usage, 130 on Ctrl-C."""
    # Python would end by searching all of SciPy's and numba's objects for garbage, several times.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # A console without Greek letters must not turn a result into an error.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(args=arguments, prog_name="mjls")
        except KeyboardInterrupt:
            _fail("Interrupted.", status=130)
        except SystemExit as stop:
            if stop.code == 130:  # Typer has caught the Ctrl-C, and says nothing.
                _fail("Interrupted.", status=130)
            raise
        except OSError as error:
            _fail(f"Error: {error.filename}: {error.strerror}." if error.filename else error)
        except MemoryError as error:
            _fail(f"Error: out of memory. {error}")
        except (ValueError, ImportError) as error:
            _fail(error)
        except RuntimeError as error:
            from mjls_agents.learner import LearningError

            if not isinstance(error, LearningError):
                raise
            _fail(error)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    sys.stdout.flush()
    print("Warning:", *str(message).split(), file=sys.stderr)


def _fail(message: Exception | str, status: int = 1) -> NoReturn:
    sys.stdout.flush()
    print(message if isinstance(message, str) else f"Error: {message}", file=sys.stderr)
    raise SystemExit(status) from None
