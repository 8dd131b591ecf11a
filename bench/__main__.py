"""Run the benchmark, and write bench/out/results.md and speed.png."""

import json
import sys

import click

from bench import report
from bench.jobs import JOBS
from bench.measures import MEASURES
from bench.processes import CORES, ROOT, in_new_process
from bench.race import growth, race
from bench.release import LAST_RELEASE, against
from bench.studies import STUDIES, study

PARTS = [*STUDIES, *JOBS, *MEASURES, "growth", "release"]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--rounds", default=5, show_default=True, help="Timed turns for each contender.")
def main(parts: tuple[str, ...], rounds: int) -> None:
    """Run the named parts, or all of them."""
    out = ROOT / "bench" / "out"
    out.mkdir(exist_ok=True)
    races, studies, others = {}, [], {}
    for part in parts or PARTS:
        print(f"Running {part}", file=sys.stderr)
        if part in JOBS:
            races[part] = race(part, rounds)
        elif part in STUDIES:
            studies.append(study(part, (rounds + 2) // 3))
        elif part == "release":
            ratios = against().items()
            others.update({f"Against {LAST_RELEASE}: {title}": text for title, text in ratios})
        elif part == "growth":
            others.update({f"Ten times: {job.title}": growth(name) for name, job in JOBS.items()})
        else:
            others.update(
                in_new_process(MEASURES[part], cores=len(CORES) if part == "device" else 2)
            )
        (out / "results.json").write_text(
            json.dumps({"races": races, "studies": studies, "others": others}, indent=1)
        )
    text = report.markdown(races, studies, others)
    (out / "results.md").write_text(text)
    if races:
        report.chart(races, studies, out / "speed.png")
    print(text)


if __name__ == "__main__":
    main()
