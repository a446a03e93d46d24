"""Step sizes that land exactly on a stop and change rarely."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any


class Ladder:
    """Steps from `start` to `stop`. Their size moves by powers of two, and always divides the rest.

    Position and size are exact fractions of the stretch, so no sliver is ever left at its end.
    """

    def __init__(self, start: float, stop: float, size: Fraction, done: Fraction = Fraction(0)):
        self.start, self.stop, self._size, self._done = start, stop, size, done
        self._waste = 0.0

    @classmethod
    def enter(cls, start: float, stop: float, limit: float, tau: float, price: float) -> "Ladder":
        """Begin with steps up to `limit`; of the size `tau` in use, if that fits and is cheaper."""
        needed = max(1, math.ceil((stop - start) / limit * (1 - 1e-12)))
        kept = round((stop - start) / tau)
        if needed <= kept <= needed + price and math.isclose(
            kept * tau, stop - start, rel_tol=1e-13
        ):
            needed = kept
        elif needed > 64:  # powers of two leave room to grow, and recur in equal stretches
            needed = 2 ** math.ceil(math.log2(needed))
        return cls(start, stop, Fraction(1, needed))

    @property
    def tau(self) -> float:
        return (self.stop - self.start) * float(self._size)

    @property
    def left(self) -> int:
        """The number of steps of this size to the stop."""
        return int((1 - self._done) / self._size)

    def span(self) -> tuple[float, float]:
        """The times at both ends of the next step."""
        length, after = self.stop - self.start, self._done + self._size
        begin = self.start + length * float(self._done)
        return begin, self.stop if after == 1 else self.start + length * float(after)

    def descend(self, limit: float) -> None:
        """Go down at least one rung, to a size within `limit`."""
        self._size /= 2 ** max(1, math.ceil(math.log2(self.tau / limit) - 1e-9))
        self._waste = 0.0

    def advance(self, limit: float, price: Callable[[float], float]) -> None:
        """Take a step. Climb once the steps wasted here have cost as much as the change would.

        `price` gives the cost of moving to a size, in steps.
        """
        self._done += self._size
        rungs = math.floor(math.log2(limit / self.tau) + 1e-9)
        if rungs < 1 or not (left := self.left):
            return
        self._waste += 1 - 0.5**rungs
        # The highest rung that the rest divides by; waiting for a higher one beats two changes.
        factor = min(2**rungs, left & -left, 2**30)
        cost = price(factor * self.tau) if factor > 1 else math.inf
        reachable = min(2**rungs, 2 ** (left.bit_length() - 1), 8)
        if factor >= reachable and self._waste >= cost and left - left / factor > cost:
            self._size *= factor
            self._waste = 0.0

    def as_dict(self) -> dict[str, Any]:
        fractions = {"size": str(self._size), "done": str(self._done)}
        return {"start": self.start, "stop": self.stop, "waste": self._waste, **fractions}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Ladder":
        ladder = cls(
            saved["start"], saved["stop"], Fraction(saved["size"]), Fraction(saved["done"])
        )
        ladder._waste = saved["waste"]
        return ladder
