"""``irstorch-evaluate``."""

from ._launch import Job, launch


def main() -> None:
    launch("evaluate", _run)


def _run(job: Job) -> None:
    from ._evaluation_job import evaluate  # Lightning takes seconds to import, and --help needs none of it

    evaluate(job)
