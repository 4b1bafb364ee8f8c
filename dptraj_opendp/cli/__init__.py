"""This package is the command `dptraj`.

A module that defines a command imports only click and light modules at its top, and the library
inside its functions, so that `--help` is quick.
"""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

import click

from dptraj_opendp.cli import streams
from dptraj_opendp.cli.audit import audit
from dptraj_opendp.cli.demo import demo
from dptraj_opendp.cli.describe import budget, describe
from dptraj_opendp.cli.estimate import estimate
from dptraj_opendp.cli.evaluate import evaluate
from dptraj_opendp.cli.inspect import inspect
from dptraj_opendp.cli.sample import sample
from dptraj_opendp.cli.synthesize import synthesize
from dptraj_opendp.core.errors import BudgetExceeded, DPTrajError


@click.group(
    commands=[synthesize, sample, estimate, describe, budget, evaluate, audit, inspect, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="dptraj-opendp")
def dptraj() -> None:
    """Turn GPS trajectories into differentially private synthetic ones."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the `dptraj` command, and exit with its status.

    An expected error is printed as one line. The status is then 2, or 3 if a privacy budget is used
    up, or 130 after an interrupt.
    """
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
    # A failure of standard error is ignored. Its text depends on the data, and a status may not.
    with streams.tolerant("stderr"):
        try:
            with streams.tolerant("stdout") as output:
                status = dptraj.main(arguments, prog_name="dptraj", standalone_mode=False)
            if output.failure is not None:
                raise DPTrajError(
                    f"cannot write to standard output ({output.failure}): any files that were "
                    "asked for are written; send the output elsewhere, or free some space"
                )
            sys.exit(status or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(2)
        except click.ClickException as error:
            _fail(f"Error: {error.format_message()}", 2)
        except DPTrajError as error:
            _fail(f"Error: {error}", 3 if isinstance(error, BudgetExceeded) else 2)
        except MemoryError:
            _fail("Error: out of memory; choose a coarser grid or a lower order", 2)
        except (click.Abort, KeyboardInterrupt):
            _fail("Interrupted. No file was left half written.", 130)


def _fail(message: str, status: int) -> NoReturn:
    """Print the message as one line on standard error, and exit with the status."""
    click.echo(" ".join(message.split()), err=True)
    sys.exit(status)
