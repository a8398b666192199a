"""The power around a user near a 128 x 128 surface, under the paper's design and under a focus.

python examples/near_field_map.py [FIGURE.png]
"""

import sys
from dataclasses import replace

import torch
from matplotlib.figure import Figure

import irstorch

USER, REGION, SPOTS = (48.5, 3.0, 3.5), (4.0, 5.0, 0.0), 12_000


@torch.inference_mode()
def main(target: str = "near_field_map.png") -> None:
    system = irstorch.System(
        (1, 1), (1, 1), (128, 128), 1, 1, 1, power_dbm=30, irs_pattern=1, irs_gain="area"
    )
    here = irstorch.Geometry(
        user_center_m=USER, user_region_m=(0, 0, 0), paths=1, extra_loss_db=(300, 0, 0), wavefront="spherical"
    )
    around, streams = (
        replace(here, user_region_m=REGION),
        irstorch.Streams.numbered(torch.arange(SPOTS), "map"),
    )
    user, spots = here.sample(1), around.draw(streams, system, torch.float32)
    x, y, _ = around.positions(streams).T
    models = {"Expert: a plane wave": irstorch.Expert(), "Unfolded: a focus": irstorch.pretrained("unfolded")}
    figure = Figure(figsize=(8.4, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, model) in zip(panels, models.items(), strict=True):
        irs = model(user, system).irs
        at_user, power = (
            10
            * (irstorch.digital_rate(irs.expand(own.samples, -1), own, system).exp2() - 1)
            .clamp_min(1e-3)
            .log10()
            for own in (user, spots)
        )
        image = axes.tripcolor(x, y, power, shading="gouraud", vmin=-10, vmax=40)
        axes.plot(*USER[:2], "o", color="tab:red", markerfacecolor="none", markersize=12)
        axes.plot([50, 50.68], [6, 6], color="black", linewidth=4)
        axes.annotate("IRS", (49.95, 6), ha="right", va="center")
        axes.set(title=f"{name}, {float(at_user):.0f} dB", xlabel="x (m)", aspect="equal")
    panels[0].set_ylabel("y (m)")
    figure.colorbar(image, ax=panels, label="SNR at the user's height (dB)")
    figure.savefig(target, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
