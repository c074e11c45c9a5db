"""Add finished runs to the suite's published results, and rebuild their pages in docs/.

    python benchmarks/publish_suite.py [FOLDER ...]

A folder holds runs of `mjls compare suite`. An agent's result on a task is taken once it has all
five seeds. Results that the present code would no longer give are dropped.
"""

import sys
from pathlib import Path

from mjls_bench import Report, Suite
from mjls_bench.sweeps.suite.published import PATH, Published, solve_reference
from mjls_bench.sweeps.suite.tasks import TASKS

ROOT = Path(__file__).resolve().parents[1]


def main(folders: list[str]) -> None:
    if not PATH.resolve().is_relative_to(ROOT):
        sys.exit(f"This would change the installed copy {PATH}. Run: pip install --editable {ROOT}")
    runs = {run.job.key: run for folder in folders for run in Report.load(folder)._runs}
    before = Published.load().scores
    references = {name: solve_reference(task.open().system) for name, task in TASKS.items()}
    after = Published(references, before).with_runs(runs.values())
    after.save()
    for word, these, others in (("Dropped", before, after.scores), ("Added", after.scores, before)):
        for score in these:
            if score not in others:
                print(f"{word} {score.agent} on {score.task}, {score.steps:,} steps: {score.text}")
    for quick in (False, True):
        print("Wrote", Suite(quick=quick).run().write(ROOT / "docs", overwrite=True))


if __name__ == "__main__":
    main(sys.argv[1:])
