"""The ``jaxsurv`` command.

The commands are in ``analyses``, ``competing_risks`` and ``studies``. So that ``--help`` is quick,
those import JAX, pandas and the ``study_`` modules only inside a command, when it runs.
"""

import click

from jaxsurv import __version__
from jaxsurv.cli import analyses, competing_risks, studies
from jaxsurv.cli.session import plain_errors
from jaxsurv.garbage import collecting_seldom


class _Commands(click.Group):
    """Runs every command in the surroundings that ``session`` sets up."""

    def invoke(self, ctx: click.Context) -> object:
        with plain_errors(), collecting_seldom():
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxsurv")
def main() -> None:
    """Censored survival data: fits, curves, tests and simulation studies.

    \b
    Examples:
      jaxsurv km patients.csv "Surv(time, status) ~ arm" --plot km.png
      jaxsurv cox patients.xlsx "Surv(end - start, status == 2) ~ age + arm"
      jaxsurv simulate study.toml
      jaxsurv reproduce all --out results

    A formula is code. Do not run one from a source that you do not trust.
    """


for _command in (*analyses.COMMANDS, *competing_risks.COMMANDS, *studies.COMMANDS):
    main.add_command(_command)
