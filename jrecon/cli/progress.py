"""A progress bar that counts down, also while nothing reports, as during compilation."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

_TICK = 0.5
_TRUST = 0.1
"""The first guess counts as much as this share of the work, measured."""


class Forecast:
    """The seconds left: from a first guess, and then more and more from the pace so far."""

    def __init__(self, guess: float) -> None:
        self._guess, self.share, self._reported = guess, 0.0, 0.0

    def report(self, share: float, elapsed: float) -> None:
        if share > self.share:
            self.share, self._reported = share, elapsed

    def left(self, elapsed: float) -> float:
        pace = (self._reported + _TRUST * self._guess) / (self.share + _TRUST)
        expected, waited = (1 - self.share) * pace, elapsed - self._reported
        # Work that is overdue is likely to take a while yet.
        return max(expected - waited, min(waited, expected) / 4)


@contextlib.contextmanager
def progress_bar(title: str, guess: float = 20) -> Iterator[Callable[[float], object]]:
    """A function that takes the share done. Silent unless standard error is a terminal.

    `guess` is how many seconds the work may take.
    """
    from tqdm import tqdm

    began, forecast, done = time.monotonic(), Forecast(guess), threading.Event()
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"

    def outlook() -> str:
        return f"about {tqdm.format_interval(forecast.left(time.monotonic() - began) + 1)} left"

    def tick() -> None:
        while not done.wait(_TICK):
            bar.n = int(1000 * forecast.share)
            bar.set_postfix_str(outlook())

    style = {"bar_format": layout, "disable": None, "leave": False}
    with tqdm(total=1000, desc=title, postfix=outlook(), **style) as bar:
        ticker = threading.Thread(target=tick, daemon=True)
        if not bar.disable:
            ticker.start()
        try:
            yield lambda share: forecast.report(share, time.monotonic() - began)
        finally:
            done.set()
            if ticker.is_alive():
                ticker.join()
