"""Run `python evaluate.py --help` for the settings."""

from irstorch.cli.evaluate import main

if __name__ == "__main__":
    main()
