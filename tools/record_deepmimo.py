"""Run DeepMIMO's channel generator on random paths, and record both for the adapter's test.

Needs ``deepmimo`` 4 and not irstorch:  python tools/record_deepmimo.py tests/data/deepmimo_check.npz
"""

import sys

import deepmimo
import numpy as np

USERS, PATHS, SUBCARRIERS, BANDWIDTH_HZ = 3, 6, 4, 10e6
SHAPES = {"tx": (4, 2), "irs": (3, 5), "rx": (2, 3)}


def main(target: str) -> None:
    rng = np.random.default_rng(0)
    rotations = {
        "tx": np.array([10.0, -20, 70]),
        "irs": np.array([-35.0, 15, 200]),
        "rx": rng.uniform(-90, 90, (USERS, 3)),
    }
    record = {f"{name}_rotation": value for name, value in rotations.items()}
    record |= {f"{name}_shape": np.array(value) for name, value in SHAPES.items()}
    ranges = {"power": (-120, -90), "phase": (-180, 180), "delay": (0, 3e-7)}
    ranges |= {"aod_az": (-180, 180), "aoa_az": (-180, 180), "aod_el": (0, 180), "aoa_el": (0, 180)}
    for link, sender, receiver in (("tr", "tx", "rx"), ("ti", "tx", "irs"), ("ir", "irs", "rx")):
        users = 1 if link == "ti" else USERS
        padding = np.arange(PATHS) >= rng.integers(2, PATHS, (users, 1))
        paths = {
            k: np.where(padding, np.nan, rng.uniform(*span, (users, PATHS))) for k, span in ranges.items()
        }
        extras = {
            "rx_pos": np.zeros((users, 3)),
            "tx_pos": np.zeros((1, 3)),
            "doppler": np.zeros((users, PATHS)),
        }
        parameters = deepmimo.ChannelParameters(
            bs_antenna={"shape": SHAPES[sender], "rotation": rotations[sender]},
            ue_antenna={"shape": SHAPES[receiver], "rotation": rotations[receiver]},
            ofdm={
                "subcarriers": SUBCARRIERS,
                "selected_subcarriers": np.arange(SUBCARRIERS),
                "bandwidth": BANDWIDTH_HZ,
            },
            doppler=True,  # with zero shifts; otherwise DeepMIMO looks for a scene to take velocities from
        )
        record[f"H_{link}"] = np.asarray(deepmimo.Dataset(paths | extras).compute_channels(parameters))
        record |= {f"{link}_{key}": value for key, value in paths.items()}
    np.savez_compressed(target, **record)  # type: ignore[arg-type]


if __name__ == "__main__":
    main(sys.argv[1])
