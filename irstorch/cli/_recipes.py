"""What a model's training run changes of the settings that the user left alone."""

from collections.abc import Collection
from typing import Any

from ._config_files import shipped

OWN_NETWORK = "own"  # the name of a user's model that is sized for the system
# A design from pilots takes milliseconds. The general one has few weights, and Converged, which it is held
# against, takes a tenth of a second.
_SHORTER: dict[str, dict[str, Any]] = {
    "active": {"data.samples": 1000},
    "site_codebook": {"data.samples": 1000},
    "general": {
        "data.samples": 256,
        "validation_samples": 128,
        "trainer.max_steps": 300,
        "trainer.val_check_interval": 50,
        "trainer.gradient_clip_val": 0.02,
        "optimizer.half_life_steps": 100,
    },
}
# A network learns everything, so it needs many steps at one power, and a learning rate that decays to zero.
_NETWORK = {
    "data.batch_size": 128,
    "data.samples": 1000,
    "train_power_dbm": None,
    "validation_samples": 512,
    "optimizer.learning_rate": 2e-3,
    "trainer.max_steps": 7000,
    "trainer.val_check_interval": 1000,
    "trainer.gradient_clip_val": 1.0,
    "trainer.log_every_n_steps": 50,
}
_BY_NETWORK: dict[str, dict[str, Any]] = {
    OWN_NETWORK: _NETWORK,
    "pilot_network": _NETWORK,
    "gnn": _NETWORK
    | {
        "validation_samples": 8192,  # its last steps gain less than a small sample can tell
        "optimizer.learning_rate": 1e-3,
        "trainer.max_steps": 36_000,
        "trainer.val_check_interval": 2000,
    },
    "lstm": _NETWORK
    | {
        "data.batch_size": 256,
        "optimizer.learning_rate": 3e-3,
        "trainer.max_steps": 15_000,
        "trainer.val_check_interval": 2000,
    },
    "tracker": _NETWORK
    | {
        "data.batch_size": 32,
        "data.samples": 200,
        "validation_samples": 64,
        "optimizer.learning_rate": 0.02,
        "trainer.max_steps": 300,
        "trainer.val_check_interval": 100,
        "trainer.log_every_n_steps": 10,
    },
    "risnet": _NETWORK
    | {"data.batch_size": 32, "trainer.max_steps": 4000, "trainer.val_check_interval": 500},
}
_FEWEST_TRACKS = 64
_GROUPS_FROM_PILOTS = 300  # in the test, where the two baselines take a tenth of a second for each


def fit_to_tracks(config: dict[str, Any], name: str, chosen: Collection[str], frames: int | None) -> None:
    """Validate and test on about as many frames as there would be single channels."""
    for section, key, field in ((config, "", "validation_samples"), (config["data"], "data.", "samples")):
        if frames and name != "tracker" and key + field not in chosen and section.get(field):
            section[field] = min(section[field], max(_FEWEST_TRACKS, section[field] // frames))


def follow_recipe(
    config: dict[str, Any], name: str, chosen: Collection[str], grouped: bool, stored: bool
) -> None:
    """Change ``config`` for the model ``name``, but for the keys that are ``chosen``.

    Args:
        grouped, stored: What the data is like. The whole test split of a file is used, where that is quick.
    """
    recipe = dict(_SHORTER.get(name) or _BY_NETWORK.get(name, {}))
    if grouped and name in ("active", "site_codebook"):
        recipe["data.samples"] = _GROUPS_FROM_PILOTS
    elif stored and name != "general":
        recipe.pop("data.samples", None)
    for key, value in recipe.items():
        section, _, field = key.rpartition(".")
        if key not in chosen:
            (config[section] if section else config)[field] = value
    if name in _BY_NETWORK and not any(key.startswith(("schedule", "optimizer.half_life")) for key in chosen):
        config["schedule"] = shipped("schedule/cosine") | {"T_max": config["trainer"]["max_steps"]}
