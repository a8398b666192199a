"""Channels from DeepMIMO 4, which need not be installed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from ...numerics import warn
from ...physics import ANGLES, LINKS, Channel
from .scene import Placement, angle_triples, to_channel

_KEYS = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")


def from_deepmimo(
    tr: Any,
    ti: Any,
    ir: Any,
    *,
    tx_rotation_deg: Any = None,
    irs_rotation_deg: Any = None,
    rx_rotation_deg: Any = None,
    irs_front_only: bool = False,
    max_paths: int | None = None,
    spacing: float = 0.5,
    dtype: torch.dtype = torch.float32,
) -> Channel:
    """Convert three DeepMIMO datasets into a :class:`Channel` with isotropic elements.

    It converts the angle convention, the array orientations and the padding. DeepMIMO is not a dependency;
    the conversion is checked with DeepMIMO 4.0.5. The matrices equal DeepMIMO's at its default time of zero,
    where Doppler shifts have no effect, with these differences:

    - DeepMIMO's antenna ``v * n_h + h`` is irstorch's ``h * n_v + v``.
    - DeepMIMO divides its OFDM matrices by ``sqrt(K)``, and irstorch does not.
    - A warning names any channel parameter that changes DeepMIMO's matrices: another element spacing, a
      radiation pattern, a path limit, a delay cut-off or a receive filter.

    Args:
        tr: The paths from the TX to the users, as a ``Dataset`` of one transmitter. Or a mapping with its
            ``[users, paths]`` arrays ``power`` (dBW), ``delay`` (seconds), and ``phase``, ``aod_az``,
            ``aod_el``, ``aoa_az`` and ``aoa_el`` (degrees).
        ti: The paths from the TX to the IRS, in the same form. With one receiver, all users share them.
        ir: The paths from the IRS to the users, in the same form.
        tx_rotation_deg: The rotation of the TX array about x, y and z, as ``[3]`` or ``[users, 3]``. The
            default is that in the datasets' channel parameters, or else no rotation.
        irs_rotation_deg: The rotation of the IRS, in the same form.
        rx_rotation_deg: The rotation of the users' arrays, in the same form.
        irs_front_only: Drop the paths that meet the IRS from behind.
        max_paths: Keep only this many of the strongest paths of each link, at most 4,096.
        spacing: The element spacing of the :class:`System` that you will use, in wavelengths. It only decides
            whether to warn.
        dtype: The real precision, ``torch.float32`` or ``torch.float64``.

    Returns:
        A :class:`Channel` with one sample for each user, and the strongest paths first.
    """
    tr, ti, ir = datasets = [_single(name, data) for name, data in zip(LINKS, (tr, ti, ir), strict=True)]
    links = [_arrays(name, dataset) for name, dataset in zip(LINKS, datasets, strict=True)]
    for name, dataset, link in zip(LINKS, datasets, links, strict=True):
        if "ch_params" in dataset and (found := list(_differences(dataset["ch_params"], link, spacing))):
            warn(f"DeepMIMO's own matrices of {name} will differ from irstorch's: {'; '.join(found)}")
    panels = (
        _panel("tx_rotation_deg", tx_rotation_deg, (tr, "bs_antenna"), (ti, "bs_antenna")),
        _panel("irs_rotation_deg", irs_rotation_deg, (ti, "ue_antenna"), (ir, "bs_antenna")),
        _panel("rx_rotation_deg", rx_rotation_deg, (tr, "ue_antenna"), (ir, "ue_antenna")),
    )
    return to_channel(links, panels, irs_front_only, max_paths, dtype)


def _single(name: str, dataset: Any) -> Any:
    """The one ``Dataset`` inside a ``MacroDataset``, which hands out its arrays but not its parameters."""
    while not isinstance(dataset, Mapping) and hasattr(dataset, "datasets"):
        if len(dataset.datasets) != 1:
            raise ValueError(f"{name} holds {len(dataset.datasets)} datasets; pass one of them, as {name}[0]")
        dataset = dataset.datasets[0]
    return dataset


def _differences(parameters: Any, link: dict[str, np.ndarray], spacing: float) -> Iterator[str]:
    """The channel parameters that would change DeepMIMO's matrices, and that a ``Channel`` cannot hold."""
    for end in ("bs_antenna", "ue_antenna"):
        antenna = parameters.get(end, {})
        if not np.isclose(own := antenna.get("spacing", spacing), spacing):
            yield f"its {end} spacing is {own:g} wavelengths; give that to System and as spacing="
        if (pattern := antenna.get("radiation_pattern")) not in (None, "isotropic"):
            yield f"its {end} has a {pattern} pattern, and irstorch's elements are isotropic"
    real = link["gain"] != 0
    if (limit := parameters.get("num_paths")) is not None and real[:, int(limit) :].any():
        yield f"it keeps only the first num_paths={limit} paths; compare max_paths="
    ofdm = parameters.get("ofdm", {})
    if parameters.get("freq_domain", True) and "subcarriers" in ofdm and "bandwidth" in ofdm:
        longest = ofdm["subcarriers"] / ofdm["bandwidth"]
        if late := int((link["delay"][real] >= longest).sum()):
            yield f"it drops the {late:,} paths whose delay is past its OFDM symbol of {longest:.3g} s"
        if ofdm.get("rx_filter"):
            yield "it applies a receive filter"


def _arrays(name: str, dataset: Any) -> dict[str, np.ndarray]:
    arrays = {}
    for key in _KEYS:
        try:
            arrays[key] = np.atleast_2d(np.asarray(dataset[key], dtype=float))
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"{name} lacks DeepMIMO's array {key}") from error
        if arrays[key].shape != arrays["power"].shape:
            raise ValueError(
                f"shapes disagree: {name}'s {key} is {list(arrays[key].shape)}, unlike its power"
            )
    gain = 10 ** (arrays["power"] / 20) * np.exp(1j * np.radians(arrays["phase"]))
    angles = {field: np.radians(arrays[field.replace("zen", "el")]) for field in ANGLES}
    return {"gain": np.where(np.isnan(arrays["power"]), 0, gain), "delay": arrays["delay"], **angles}


def _panel(name: str, given: Any, *sources: tuple[Any, str]) -> Placement:
    if given is None:
        stored = [
            angle_triples(name, data["ch_params"][end]["rotation"])
            for data, end in sources
            if "ch_params" in data
        ]
        given = max(stored, key=len, default=(0, 0, 0))
        if any(len(other) not in (1, len(given)) or not np.allclose(other, given) for other in stored):
            raise ValueError(f"two datasets rotate the same array differently; pass {name}")
    return Placement(np.radians(angle_triples(name, given))[:, ::-1])
