"""Copy a checkpoint's model into the package: ``python tools/export_weights.py CHECKPOINT``."""

import sys

import torch

from irstorch.models.checkpoints import read_checkpoint, shipped_weights

if __name__ == "__main__":
    checkpoint = read_checkpoint(sys.argv[1])
    record = {key: value for key, value in checkpoint["irstorch"].items() if key != "run"}
    target = shipped_weights(record["model"])
    torch.save({"irstorch": record, "state_dict": checkpoint["state_dict"]}, target)
    print(f"wrote {target} from step {checkpoint['global_step']}")
