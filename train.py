"""Train a model. Run `python train.py --help` for the options."""

from automodel.cli.main import train

if __name__ == "__main__":
    train()
