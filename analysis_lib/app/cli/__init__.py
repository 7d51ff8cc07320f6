"""The `centerprofile` command. A command imports heavy libraries only if it needs them."""

import atexit
import gc
import signal
import sys
import warnings
from typing import Any

import click

from analysis_lib.app.cli import analyse, counts, prepare, replicate
from analysis_lib.app.cli.shared import tell
from analysis_lib.errors import InputError
from analysis_lib.processes import collect_seldom
from analysis_lib.version import __version__

COMMANDS = [
    analyse.run,
    analyse.table,
    analyse.patients,
    counts.counts,
    analyse.model,
    analyse.rates,
    prepare.init,
    prepare.check,
    prepare.preset,
    prepare.new,
    prepare.synthesize,
    replicate.calibrate,
    replicate.simulate,
]


class Commands(click.Group):
    """Turns a user's error into a short message and exit status 2."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            for line in str(error).splitlines():
                tell(f"Error: {line}")
            ctx.exit(2)
        except KeyboardInterrupt:
            tell("Interrupted. Earlier results are unchanged.")
            ctx.exit(130)


@click.group(cls=Commands, commands=COMMANDS)
@click.version_option(__version__, prog_name="centerprofile")
def commands() -> None:
    """Judge care providers on survival."""


def main() -> None:
    warnings.formatwarning = lambda message, *where, **source: f"Warning: {message}\n"
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):  # clean up as after Ctrl-C, unless under nohup
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    # Where JupyterLab has installed it, jsonschema spends a second on a grammar that we never use.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    collect_seldom()
    atexit.register(gc.freeze)
    commands(prog_name="centerprofile")
