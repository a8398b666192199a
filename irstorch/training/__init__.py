"""Training with Lightning: channels on the fly, the loss, checkpoints and TensorBoard."""

from .data import Batch, ChannelDataModule
from .module import BeamformingModule

__all__ = ["Batch", "BeamformingModule", "ChannelDataModule"]
