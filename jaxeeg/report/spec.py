"""Declarative figure specifications. matplotlib draws them for `plot`, and the page's script for the explorer."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

# Okabe and Ito's colours, which are distinguishable with colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
INK, GREY = "#22272e", "#8a9199"
PALETTE = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, INK, GREY)
BAND_COLOURS = {"delta": BLUE, "theta": GREEN, "alpha": RED, "beta": PURPLE, "gamma": ORANGE}


class Line(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    label: str = ""
    colour: str = INK
    # Or "thin", "dashed", "points", "stipple", "bar"; "signal" for samples, which are interpolated; and "band"
    # for an envelope, which is filled from `y` up to `high`.
    style: str = "line"
    low: np.ndarray | None = None  # with `high`, a shaded interval
    high: np.ndarray | None = None
    names: Sequence[str] = ()  # of points, shown on hover in a section's figure
    links: Sequence[str] = ()


class Image(NamedTuple):
    values: np.ndarray  # (y, x), the first row lowest
    extent: tuple[float, float, float, float]  # the edges: left, right, bottom, top
    limits: tuple[float, float]
    label: str
    colours: str = "viridis"
    smooth: bool = False  # interpolated between its cells


class Spans(NamedTuple):
    starts: np.ndarray
    stops: np.ndarray
    label: str = ""
    colour: str = GREY
    events: bool = False  # the spans come from the page's `EventList`, and reflect its review


class Closeups(NamedTuple):
    """Segments of samples that replace the signal's envelope when zoomed in. Only the page's script draws them."""

    starts: np.ndarray
    step: float
    pieces: Sequence[np.ndarray]


class Scalp(NamedTuple):
    """A scalp topography. Only matplotlib draws it."""

    values: np.ndarray
    positions: np.ndarray
    limits: tuple[float, float]
    label: str
    colours: str = "viridis"
    marked: np.ndarray | None = None  # whether each channel gets a white dot


class Rose(NamedTuple):
    """A histogram of phases, with their mean vector. Only matplotlib draws it."""

    phases: np.ndarray  # radians
    names: Sequence[str]  # of 0, 90, 180 and 270°


class Arrows(NamedTuple):
    """Directed connections between electrode positions. Only matplotlib draws them."""

    names: Sequence[str]
    positions: np.ndarray
    pairs: np.ndarray  # (connections, 2): source and target indices
    weights: np.ndarray  # from 0 to 1


Layer = Line | Image | Spans | Closeups | Scalp | Rose | Arrows


@dataclasses.dataclass(frozen=True)
class Panel:
    layers: Sequence[Layer]
    x_label: str = ""
    y_label: str = ""
    title: str = ""
    x_limits: tuple[float, float] | None = None
    y_limits: tuple[float, float] | None = None
    log_x: bool = False
    log_y: bool = False
    y_names: Sequence[str] = ()  # tick labels at 0, 1, 2, …
    x_names: Sequence[str] = ()  # likewise, but not in the explorer
    timeline: bool = False  # shares its x axis, and zooms, with the figure's other timelines
    clock: bool = False  # its x axis, of seconds, shows hours and minutes
    folded: bool = False  # a diagnostic, whose row the page shows on request and `plot` leaves out
    height: float = 2.0  # inches
    channel: str | None = None  # its label: None for the explorer's channel, and "" for no channel
    note: str = ""  # appended to the values in the readout


Rows = Sequence[Sequence[Panel]]


class Section(NamedTuple):
    title: str
    caption: str = ""
    figure: Rows = ()
    table: pd.DataFrame | None = None
    links: Sequence[str] = ()  # for the table's first column
    whole: bool = False  # the table is not truncated
    drawn: Callable[[], Figure] | None = None  # a user-defined figure, which replaces `figure`
    events: bool = False  # the table's rows are those of the page's `EventList`
    explored: bool = False  # the page's explorer shows the same, so only `figures` draws it


class EventList(NamedTuple):
    """The events that a page steps through, and lets its reader review."""

    identity: str | None  # stored with exported decisions; None disables review
    recording: str
    channels: Sequence[str]  # as named in the tables
    rows: np.ndarray  # (events, 3): onset, duration, and channel index
    kinds: Sequence[int]  # indices into `colours`
    colours: Sequence[tuple[str, str]]  # a kind's name and its colour
    verdicts: Sequence[str]  # of earlier reviews
    shared: bool  # every event applies to all channels
    margin: float  # seconds shown on each side of an event
    longest: float | None  # the maximum seconds shown of an event


class Page(NamedTuple):
    """The contents of a result's report. `explore` returns the figure for a channel index."""

    title: str
    facts: dict[str, str]
    before: list[Section]
    after: list[Section]
    explore: Callable[[int], Rows] | None = None
    explore_caption: str = ""
    first_channel: int = 0
    events: EventList | None = None
    folded_caption: str = ""
    main: Rows = ()  # for `plot`, if that should not be a channel's figure
