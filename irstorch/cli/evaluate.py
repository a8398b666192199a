"""``irstorch-evaluate``."""

from ._job import Job
from ._launch import launch


def main() -> None:
    launch("evaluate", _run)


def _run(job: Job) -> None:
    from ._evaluation_job import evaluate

    evaluate(job)


if __name__ == "__main__":
    main()
