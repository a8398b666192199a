"""Where earlier releases kept their classes and functions, which a pickled model names by those modules."""

import importlib
import sys

_MOVED = {
    "models.phase_update": "models.layers.phase_update",
    "models.probe_network": "models.layers.probe_network",
    "models.sharing": "models.layers.sharing",
    "models.site_prior": "models.layers.site_prior",
    "stages.ascent": "stages",
}
_RENAMED = (
    ("models.multiuser", "_AcrossUsers", "models.layers.across_users.AcrossUsers"),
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
