"""Copy a checkpoint's model into the package: ``python tools/export_weights.py CHECKPOINT NAME``."""

import sys

import torch

from irstorch.models.checkpoints import WEIGHTS, read_checkpoint

if __name__ == "__main__":
    checkpoint, target = read_checkpoint(sys.argv[1]), WEIGHTS / f"{sys.argv[2]}.ckpt"
    record = checkpoint["irstorch"]
    run = record.pop("run")
    if run["channel_file"]:  # enough for an evaluation to warn when it meets the training users
        fractions = {"fractions": run["config"]["data"]["fractions"]}
        record["run"] = {"channel_file": run["channel_file"], "config": {"data": fractions}}
    torch.save({"irstorch": record, "state_dict": checkpoint["state_dict"]}, target)
    print(f"wrote {target} from step {checkpoint['global_step']}")
