"""The quotes beside the fit, and the local vol behind it."""

from __future__ import annotations

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from payoffdsl.answers.drawing import RED, Drawing
from payoffdsl.fitting.local_vol import LocalVolFit

_MOST_LABELS = 8


def smile_drawings(name: str, fit: LocalVolFit, expiries: list[str]) -> list[Drawing]:
    quality, smiles = fit.quality, fit.smiles
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(smiles)))
    cuts = np.cumsum([len(smile.strikes) for smile in smiles])[:-1]

    def finish(axes: Axes) -> None:
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
        every = -(-len(smiles) // _MOST_LABELS)
        axes.legend(axes.lines[::every], expiries[::every], ncols=2)

    def implied(axes: Axes) -> None:
        for smile, fitted, colour in zip(
            smiles, np.split(quality.fitted, cuts), colours, strict=True
        ):
            axes.plot(smile.strikes, fitted, color=colour, linewidth=1.2)
            axes.scatter(smile.strikes, smile.vols, s=7, color=colour)
        strikes, bad = np.concatenate([smile.strikes for smile in smiles]), quality.is_bad
        axes.scatter(strikes[bad], quality.quoted[bad], s=50, facecolors="none", edgecolors=RED)
        finish(axes)

    def local(axes: Axes) -> None:
        for index, (smile, colour) in enumerate(zip(smiles, colours, strict=True)):
            reach = 4 * smile.deviation
            logs = np.linspace(max(smile.places[0], -reach), min(smile.places[-1], reach), 80)
            moving = np.exp(logs) * (smile.forward - smile.floor)
            levels = moving + smile.floor
            axes.plot(levels, fit.vols(index, logs) * moving / levels, color=colour, linewidth=1.2)
        finish(axes)

    return [
        Drawing(f"{name}: quoted vols, as dots, and the fit", "strike", implied),
        Drawing(f"{name}: local vol, up to each expiry", "level", local),
    ]
