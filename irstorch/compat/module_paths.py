"""Where earlier releases kept their classes and functions, which a pickled model names by those modules."""

import importlib
import sys

_LAYERS = (
    "across_users gated_update phase_update probe_network sharing site_gains site_prior site_ti step_control"
)
_MOVED = {
    **{f"{old}.{name}": f"layers.{name}" for name in _LAYERS.split() for old in ("models", "models.layers")},
    "stages.ascent": "stages",
    "stages.estimation.linear": "pilots.linear",
    "stages.optimization.point": "stages",
}
_RENAMED = (
    ("channels.sources", "StoredChannels", "channels.stored_source.StoredChannels"),
    ("channels.sources", "SyntheticChannels", "channels.synthetic_source.SyntheticChannels"),
    ("models.multiuser", "_AcrossUsers", "layers.across_users.AcrossUsers"),
    ("physics.rate", "SpectralEfficiencyLoss", "physics.objectives.loss.SpectralEfficiencyLoss"),
)


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"irstorch.{old}"] = importlib.import_module(f"irstorch.{new}")
    for module, name, now in _RENAMED:
        home, _, own = f"irstorch.{now}".rpartition(".")
        setattr(sys.modules[f"irstorch.{module}"], name, getattr(sys.modules[home], own))
    stages = importlib.import_module("irstorch.stages")
    for name in stages.__all__:  # these three folders were modules
        for folder in (stages.analog, stages.baseband, stages.reflection):
            if getattr(stages, name).__module__.startswith(folder.__name__):
                setattr(folder, name, getattr(stages, name))
