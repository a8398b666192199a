"""An inset that magnifies curves which nearly coincide."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.ticker import MaxNLocator

_CLOSE = 0.025  # of the axes' height: about the size of a marker
_WIDTH, _HEIGHT, _MARGIN = 0.3, 0.38, 0.04  # of the axes
_LABELS = 0.1  # room to the left of the inset, for its numbers


def magnify(axes: Axes, table: pd.DataFrame, x: str, y: str, draw: Callable[[Axes], None]) -> None:
    """Where curves are close at most points, add an inset on the largest such group, which ``draw`` fills."""
    if not pd.api.types.is_numeric_dtype(table[x]) or axes.get_yscale() != "linear":
        return
    curves = table.pivot_table(y, x, "model").dropna(axis=1)
    if len(curves) < 2 or len(curves) * len(curves.columns) < len(table) / 2:  # they share no points
        return
    group = _close_group(curves, _CLOSE * np.ptp(axes.get_ylim()))
    if len(group) < 2:
        return
    inner = curves[group].iloc[1:-1] if len(curves) > 2 else curves[group]
    # At the point where the closest two lie furthest apart, relative to the whole group.
    ordered = np.sort(inner.to_numpy(), 1)
    place = inner.index[np.argmax(np.diff(ordered).min(1) / np.ptp(ordered, axis=1).clip(1e-30))]
    low, high = inner.loc[place].min(), inner.loc[place].max()
    if high == low:
        return
    position, room = curves.index.get_loc(place), 0.3 * (high - low)
    steepest = np.abs(np.gradient(curves[group].to_numpy(), curves.index, axis=0)[position]).max()
    reach = min(room / max(steepest, 1e-30), np.diff(curves.index).min() / 3)
    axes.set_xlim(axes.get_xlim())  # the inset's frame must not change them
    inset = axes.inset_axes(_emptiest(axes))
    draw(inset)
    for bars in [own for own in inset.containers if isinstance(own, ErrorbarContainer)]:
        bars.remove()  # they are of each curve alone, and would fill the inset
    inset.set(xlim=(place - reach, place + reach), ylim=(low - room, high + room), xticks=[])
    inset.yaxis.set_major_locator(MaxNLocator(3))
    inset.ticklabel_format(axis="y", useOffset=False)
    inset.tick_params(labelsize=6, pad=1)
    axes.indicate_inset_zoom(inset, edgecolor="0.2", linewidth=0.5)


def _close_group(curves: pd.DataFrame, distance: float) -> list[str]:
    """Return the largest chain of curves in which each is typically within ``distance`` of the one below."""
    groups: list[list[str]] = []
    for name in curves.mean().sort_values().index:
        if groups and (curves[name] - curves[groups[-1][-1]]).abs().median() < distance:
            groups[-1].append(name)
        else:
            groups.append([name])
    return max(reversed(groups), key=len, default=[])


def _emptiest(axes: Axes) -> tuple[float, float, float, float]:
    """Return the place for the inset that covers least of the curves. If all do, make room above them."""
    lefts = np.linspace(_LABELS, 1 - _WIDTH - _MARGIN, 4)
    places = [(left, bottom) for bottom in (1 - _HEIGHT - _MARGIN, _MARGIN) for left in lefts]
    while True:
        lines = [
            (axes.transData + axes.transAxes.inverted()).transform(x.get_xydata()) for x in axes.get_lines()
        ]
        points = np.concatenate([np.linspace(line[:-1], line[1:], 20).reshape(-1, 2) for line in lines])
        for left, bottom in places:
            lower, upper = (left - _LABELS, bottom - 0.02), (left + _WIDTH, bottom + _HEIGHT + 0.02)
            if not ((points > lower) & (points < upper)).all(1).any():
                return left, bottom, _WIDTH, _HEIGHT
        low, high = axes.get_ylim()
        axes.set_ylim(low, low + 1.1 * (high - low))
