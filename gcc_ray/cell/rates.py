"""Holds each token to its `rate`, over all models and all cells."""

from collections import defaultdict
from collections.abc import Mapping
from math import inf

from gcc_ray.errors import RateLimitedError

# A token may send this many seconds' worth of images at once.
BURST = 1.0


class Rates:
    """One process's account of the tokens' images, by the generic cell rate algorithm.

    An image costs its token `1 / rate` seconds. The processes tell each other their totals, so a token that sends to
    several at once may run ahead until their next heartbeats. It then waits for as long as it has gained.

    - `spent`: the seconds that each token has spent in this process.
    """

    def __init__(self) -> None:
        self.spent = defaultdict[str, float](float)
        self._paid_at = defaultdict[str, float](lambda: -inf)  # When all that a token has sent is paid for.
        self._unused = defaultdict[str, float](float)  # Seconds in which it has lately owed nothing.
        # Seconds that the last news was taken to have paid for already. Its sender may hold them as still owed.
        self._forgiven = defaultdict[str, float](float)
        self._heard: dict[str, tuple[float, Mapping[str, float]]] = {}  # By process.

    def check(self, token: str, rate: float, images: int, now: float) -> None:
        """Raises unless a token may send so many images now. A request of more than a burst waits for a whole one."""
        wait = self._paid_at[token] + min(images / rate, BURST) - BURST - now
        if wait > 1e-9:
            wait += self._forgiven[token]  # The next try may go to another process.
            error = RateLimitedError(
                f"the token {token} may send {rate:g} images a second; try again in {wait:.2f} s"
            )
            error.retry_after = wait
            raise error

    def spend(self, token: str, rate: float, images: int, now: float) -> None:
        self.spent[token] += images / rate
        self._advance(token, now)
        self._paid_at[token] += images / rate

    def hear(self, process: str, spent: Mapping[str, float], at: float) -> None:
        """Takes in another process's totals. They may come twice or out of order, by way of several models."""
        since, known = self._heard.get(process, (at, spent))
        totals = {token: max(spent.get(token, 0), known.get(token, 0)) for token in {*spent, *known}}
        for token, total in totals.items():
            if seconds := total - known.get(token, 0):
                # The news is late, so the time since the last has paid for some of it already.
                self._advance(token, at)
                unused = min(self._unused[token], max(at - since, 0))
                self._unused[token] = max(unused - seconds, 0)
                self._forgiven[token] = min(unused, seconds)
                self._paid_at[token] += seconds - self._forgiven[token]
        self._heard[process] = max(at, since), totals

    def _advance(self, token: str, now: float) -> None:
        if now > self._paid_at[token]:
            self._unused[token] += now - self._paid_at[token]
            self._paid_at[token] = now
