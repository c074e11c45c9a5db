"""A trajectory as a picture: states and actions over time, on bands that show the mode."""

from __future__ import annotations

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mjls_gym.arrays import Array

# Okabe and Ito's colour-blind-safe palette. More signals than colours are drawn as a range.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000")
_MOST_MODES_NAMED = 6


def draw_trajectory(
    above: Axes,
    below: Axes,
    x: Array,
    actions: Array,
    modes: Array,
    *,
    n_modes: int,
    first_step: int = 0,
    legend: bool = True,
) -> None:
    """Draw states on `above` and actions on `below`. Legends go to the right of the axes.

    Args:
        above: The axes for the states.
        below: The axes for the actions.
        x: (steps + 1, states) or (steps, states).
        actions: (steps, inputs); each is held until the next step.
        modes: One for each row of `x`.
        n_modes: The system's number of modes, which fixes their colours.
        first_step: The time of the first row.
        legend: Whether to name the signals and the modes.
    """
    time = first_step + np.arange(len(x) + 1)
    held = np.concatenate([actions, actions[-1:]])
    _draw_signals(above, time[:-1], x, "x", held=False)
    _draw_signals(below, time[: len(held)], held, "u", held=True)
    shades = _mode_colours(n_modes)
    for axes, label in ((above, "state"), (below, "action")):
        limits = axes.get_ylim()
        axes.imshow(
            shades[modes][None],
            extent=(time[0], time[-1], 0, 1),
            transform=axes.get_xaxis_transform(),
            aspect="auto",
            interpolation="nearest",
        )
        axes.set(xlim=(time[0], max(time[-1], time[0] + 10)), ylim=limits, ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if legend:
            handles = axes.get_legend_handles_labels()[0]
            if axes is below and n_modes <= _MOST_MODES_NAMED:
                handles += [
                    Patch(facecolor=shade, edgecolor="0.6", label=f"mode {mode}")
                    for mode, shade in enumerate(shades)
                ]
            axes.legend(
                handles=handles,
                loc="upper left",
                bbox_to_anchor=(1, 1),
                frameon=False,
                fontsize="small",
                handlelength=1.2,
                labelspacing=0.2,
                borderaxespad=0.2,
            )
    below.set_xlabel("step")


def _draw_signals(axes: Axes, time: Array, values: Array, symbol: str, *, held: bool) -> None:
    style = "steps-post" if held else "default"
    marker = "." if len(time) == 1 else ""
    count = values.shape[1]
    if count <= len(_COLOURS):
        for i, colour in zip(range(count), _COLOURS, strict=False):
            label = f"{symbol}[{i}]"
            axes.plot(time, values[:, i], marker=marker, color=colour, ds=style, label=label)
    else:
        low, lower, median, upper, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=1)
        for edges, colour, label in (
            ((low, high), "#8DBFDC", f"all {count}"),
            ((lower, upper), _COLOURS[0], "mid 50 %"),
        ):
            axes.fill_between(
                time,
                *edges,
                step="post" if held else None,
                color=colour,
                linewidth=1 if marker else 0,
                label=label,
            )
        axes.plot(time, median, marker=marker, color="black", lw=1, ds=style, label="median")
    reach = 1.08 * (float(abs(values).max(initial=0)) or 1.0)
    axes.set_ylim(-reach, reach)


def _mode_colours(modes: int) -> Array:
    """Pale RGB colours, (modes, 3). Golden-ratio steps keep the hues of many modes apart."""
    if modes <= _MOST_MODES_NAMED:
        strong = np.array([mpl.colors.to_rgb(colour) for colour in ("white", *_COLOURS[::-1])])
        pale: Array = 0.84 + 0.16 * strong[:modes]
        return pale
    hues = np.arange(modes) * 0.618034 % 1
    return mpl.colors.hsv_to_rgb(np.stack([hues, np.full(modes, 0.12), np.ones(modes)], axis=1))
