"""Time axes in hours and minutes. The page's script has the same rule."""

import numpy as np
from matplotlib.ticker import Formatter, Locator

MIN_CLOCK_SECONDS = 3600.0  # an axis of this duration or more shows h:mm
TIME_LABEL, CLOCK_LABEL = "Time (s)", "Time (h:mm)"
EVENT_TIME_LABEL = "Time from the event (s)"
STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400, 172800)
_MAX_TICKS = 10


class ClockLocator(Locator):
    def __call__(self) -> list[float]:
        assert self.axis
        low, high = self.axis.get_view_interval()
        step = next((step for step in STEPS if step * _MAX_TICKS >= high - low), STEPS[-1])
        return list(step * np.arange(np.ceil(low / step), high // step + 1))


class ClockFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        minutes, seconds = divmod(round(x), 60)
        return f"{minutes // 60}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
