"""Copy a checkpoint's model into the package: ``python tools/export_weights.py CHECKPOINT NAME``."""

import sys

import torch

from irstorch.models.checkpoints import WEIGHTS, read_checkpoint

if __name__ == "__main__":
    checkpoint, target = read_checkpoint(sys.argv[1]), WEIGHTS / f"{sys.argv[2]}.ckpt"
    record = checkpoint["irstorch"]
    del record["run"]
    torch.save({"irstorch": record, "state_dict": checkpoint["state_dict"]}, target)
    print(f"wrote {target} from step {checkpoint['global_step']}")
