"""``--id`` on the commands that analyse a file."""

import json

import pytest
from click.testing import CliRunner

import jaxsurv as js
from jaxsurv.cli import main
from tests.analysis import tables
from tests.support import close

D = tables.subjects(1)
COMMANDS = {
    "fit": (
        "status",
        ["--family", "lognormal"],
        lambda r: [r["n"], r["bic"], *r["cov_sandwich"][1]],
    ),
    "cox": ("status", [], lambda r: [r["n"], *r["cov_sandwich"][0]]),
    "finegray": ("cause", [], lambda r: [r["n"], *r["cov_sandwich"][0]]),
    "km": ("status", [], lambda r: [row["censored"] for row in r["curve"]]),
    "logrank": ("status", [], lambda r: [r["statistic"], r["groups"][0]["n"]]),
    "incidence": ("cause", [], lambda r: [r["p_values"]["1"], r["summary"][0]["se"]]),
    "multistate": ("cause", [], lambda r: [r["summary"][0]["n"], r["summary"][1]["se"]]),
}


def test_every_command_that_takes_weights_takes_id():
    flags = {name: {p.name for p in command.params} for name, command in main.commands.items()}
    assert {name for name in flags if "weights" in flags[name]} == set(COMMANDS)
    assert {name for name in flags if "id" in flags[name]} == set(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_pieces_with_id_give_the_subjects_answer(command, tmp_path):
    event, more, read = COMMANDS[command]

    def run(table, outcome, *flags):
        table.to_csv(tmp_path / "rows.csv", index=False)
        words = [command, str(tmp_path / "rows.csv"), f"Surv({outcome}) ~ z", "--json"]
        return CliRunner().invoke(main, [*words, *more, *flags], catch_exceptions=False)

    pieces = js.split_follow_up(D, [1, 2.2], event=event)
    whole, cut = run(D, f"time, {event}"), run(pieces, f"start, time, {event}", "--id", "id")
    close(read(json.loads(cut.stdout)), read(json.loads(whole.stdout)))
    assert cut.stderr == ""
    assert "--id" in run(pieces, f"start, time, {event}").stderr
