"""Run `python train.py --help` for the settings."""

from irstorch.cli.train import main

if __name__ == "__main__":
    main()
