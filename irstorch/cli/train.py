"""``irstorch-train``."""

from ._job import Job
from ._launch import launch


def main() -> None:
    launch("train", _run)


def _run(job: Job) -> None:
    from ._training_job import train

    train(job)


if __name__ == "__main__":
    main()
