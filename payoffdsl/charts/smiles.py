"""The quotes beside the fit, and the local vol behind it."""

from __future__ import annotations

import math

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from payoffdsl.charts.canvas import RED, Drawing
from payoffdsl.fitting.local_vol import LocalVolFit

_MOST_LABELS = 8  # expiries named in the legend; more would cover the curves
_DEVIATIONS_SHOWN = 4  # either side of the forward; hardly a path goes further
_POINTS_ON_A_CURVE = 80  # smoothness, against the size of the page


def smile_drawings(name: str, fit: LocalVolFit, expiries: list[str]) -> list[Drawing]:
    """Two drawings: the implied vols, with bad misses ringed, and the local vols."""
    quality = fit.quality
    smiles = fit.smiles
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(smiles)))  # none too pale
    cuts = np.cumsum([len(smile.strikes) for smile in smiles])[:-1]

    def finish(axes: Axes) -> None:
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
        every = math.ceil(len(smiles) / _MOST_LABELS)
        axes.legend(axes.lines[::every], expiries[::every], ncols=2)

    def implied(axes: Axes) -> None:
        for smile, fitted, colour in zip(
            smiles, np.split(quality.fitted, cuts), colours, strict=True
        ):
            axes.plot(smile.strikes, fitted, color=colour, linewidth=1.2)
            axes.scatter(smile.strikes, smile.vols, s=7, color=colour)
        strikes = np.concatenate([smile.strikes for smile in smiles])
        bad = quality.is_bad
        axes.scatter(strikes[bad], quality.quoted[bad], s=50, facecolors="none", edgecolors=RED)
        finish(axes)

    def local(axes: Axes) -> None:
        for index, (smile, colour) in enumerate(zip(smiles, colours, strict=True)):
            reach = _DEVIATIONS_SHOWN * smile.deviation
            low = max(smile.log_strikes[0], -reach)
            high = min(smile.log_strikes[-1], reach)
            logs = np.linspace(low, high, _POINTS_ON_A_CURVE)
            # The fit's vol is that of the level less its floor; the chart's is the whole level's.
            above_floor = np.exp(logs) * (smile.forward - smile.floor)
            levels = above_floor + smile.floor
            axes.plot(
                levels, fit.vols(index, logs) * above_floor / levels, color=colour, linewidth=1.2
            )
        finish(axes)

    return [
        Drawing(f"{name}: quoted vols, as dots, and the fit", "strike", implied),
        Drawing(f"{name}: local vol, up to each expiry", "level", local),
    ]
