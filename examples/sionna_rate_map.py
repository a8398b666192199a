"""Trace a street corner with Sionna RT, design the IRS for each user, and draw a map of the rates.

    pip install sionna-rt
    python examples/sionna_rate_map.py [FIGURE.png]

Without a GPU, Sionna needs LLVM. On Debian 12: install libllvm19, and set DRJIT_LIBLLVM_PATH to its
libLLVM-19.so. The scene is (c) OpenStreetMap contributors, ODbL.
"""

import math
import sys
from typing import Any

import numpy as np
import sionna.rt as rt
import torch
from matplotlib.figure import Figure

import irstorch

BASE_STATION, IRS = (-50.0, -15.0, 10.0), (-74.03, -98.83, 8.0)
# Yaw, pitch and roll. The base station faces the surface, and the surface faces the street.
FACING = {"tx": (math.radians(-106), 0.0, 0.0), "irs": (math.radians(60), 0.0, 0.0), "rx": (0.0, 0.0, 0.0)}
X, Y = np.arange(-110.0, -9, 4), np.arange(-120.0, -7, 4)


def trace(scene: Any, source: tuple[float, ...], sender: str, targets: Any, receiver: str) -> Any:
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    scene.add(rt.Transmitter("source", position=list(source), orientation=list(FACING[sender])))
    for index, target in enumerate(targets):
        scene.add(
            rt.Receiver(
                f"target{index}", position=list(map(float, target)), orientation=list(FACING[receiver])
            )
        )
    return rt.PathSolver()(scene, max_depth=2, refraction=False, samples_per_src=100_000, seed=0)


def main(target: str = "sionna_rate_map.png") -> None:
    scene = rt.load_scene(rt.scene.munich)
    scene.frequency = 28e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    users = [(x, y, 1.5) for y in Y for x in X]
    system = irstorch.System(irs=(64, 64), power_dbm=30)
    channel = irstorch.from_sionna(
        trace(scene, BASE_STATION, "tx", users, "rx"),
        trace(scene, BASE_STATION, "tx", [IRS], "irs"),
        trace(scene, IRS, "irs", users, "rx"),
        system,
        tx_orientation=FACING["tx"],
        irs_orientation=FACING["irs"],
        rx_orientation=FACING["rx"],
        irs_front_only=True,
        max_paths=16,
    )
    without_irs = channel._replace(ti=channel.ti._replace(gain=0 * channel.ti.gain))
    model = irstorch.pretrained("unfolded")
    with torch.inference_mode():
        rates = [
            irstorch.spectral_efficiency(model(c, system), c, system).numpy() for c in (without_irs, channel)
        ]
    draw(rates, target)
    reached = rates[1] > 0
    before, after = (rate[reached].mean() for rate in rates)
    print(f"{reached.sum()} users: {before:.2f} bit/s/Hz without the IRS, {after:.2f} with it")
    print(f"wrote {target}")


def draw(rates: list[np.ndarray], target: str) -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, rate, title in zip(panels, rates, ("Without the IRS", "With a 64 x 64 IRS"), strict=True):
        grid = np.ma.masked_equal(rate.reshape(len(Y), len(X)), 0)
        image = axes.pcolormesh(X, Y, grid, vmin=0, vmax=rates[1].max())
        for (x, y, _), marker, label in ((BASE_STATION, "^", "Base station"), (IRS, "s", "IRS")):
            axes.plot(x, y, marker, color="tab:red", markeredgecolor="white", markersize=9, label=label)
        axes.set(title=title, xlabel="x (m)", aspect="equal", facecolor="0.85")
    panels[0].set_ylabel("y (m)")
    panels[0].legend(loc="upper left")
    figure.colorbar(image, ax=panels, label="Spectral efficiency (bit/s/Hz)")
    figure.supxlabel("30 dBm at 28 GHz. Grey: no path. Scene © OpenStreetMap contributors, ODbL.", fontsize=9)
    figure.savefig(target, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
