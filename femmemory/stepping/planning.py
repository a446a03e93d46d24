"""What a run asks of its kernels: the times that matter, and a share of the tolerance."""

import bisect
import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from femmemory.errors import InputError, RunWarning, require_list, require_number
from femmemory.kernels.base import DEFAULT_TOLERANCE, Kernel
from femmemory.kernels.check import solution_error
from femmemory.kernels.sums import ExponentialSum, Window
from femmemory.stepping.schemes import Adaptive, Scheme, Weighted

CURVE_POINTS = 100  # a run yields about this many states or more, for drawing
_SAME = 1e-11  # times closer than this, relatively, are one time


@dataclass(frozen=True)
class Plan:
    """A scheme with its sorted output times after 0, and the switch times of its data."""

    scheme: Scheme
    outputs: tuple[float, ...]
    switches: tuple[float, ...]
    varies: bool

    @classmethod
    def make(
        cls, scheme: Scheme, times: Iterable[float] | None, switches: Iterable[float], varies: bool
    ) -> "Plan":
        if not isinstance(scheme, Weighted | Adaptive):
            raise InputError(f"The scheme must be Weighted(...) or Adaptive(...), not {scheme!r}.")
        end = float(scheme.end)
        times = (end,) if times is None else require_list("times", times)
        for t in times:
            require_number("An output time", t, at_least=0, at_most=end * (1 + _SAME))
        outputs = _distinct(_snap(float(t), [end]) for t in times if t > 0)
        inner = [float(t) for t in switches if 0 < t < end]
        return cls(scheme, outputs, _distinct(_snap(t, [*outputs, end]) for t in inner), varies)

    @property
    def window(self) -> Window:
        """From the shortest time over which the memory matters to an output, to the end."""
        scheme = self.scheme
        if isinstance(scheme, Weighted):
            first_step = scheme.end * scheme.steps**-scheme.grading
            shortest = min([first_step, *self.outputs[:1], scheme.end / 2])
            return max(shortest, 1e-16 * scheme.end), scheme.end
        shortest = min([*self.outputs[:1], scheme.end / CURVE_POINTS])
        if self.varies:
            shortest = min([shortest, *self._lags(self.outputs + self.switches).values()]) / 100
        return shortest, scheme.end

    def _lags(self, events: Iterable[float]) -> dict[float, float]:
        """For each output, the time since the start or since the last of these events."""
        marks = sorted({0.0, *events})
        return {t: t - marks[bisect.bisect_left(marks, t) - 1] for t in self.outputs}

    def fit(self, kernels: Sequence[Kernel]) -> list[ExponentialSum]:
        """A sum for each kernel, with warnings where it limits the accuracy of the run."""
        fits = []
        for index, kernel in enumerate(kernels):
            try:
                fit = kernel.fit(window=self.window, tolerance=self._kernel_tolerance())
            except InputError as error:
                raise InputError(f"memory.{index}: {error}") from error
            if fit.window is not None and fit.window[1] < self.scheme.end * (1 - _SAME):
                raise InputError(
                    f"memory.{index}: window ends at {fit.window[1]:g}, before the run does at "
                    f"{self.scheme.end:g}. Widen window, or leave it out."
                )
            for doubt in self._doubts(kernel, fit):
                warnings.warn(f"memory.{index}: {doubt}", RunWarning, stacklevel=2)
            fits.append(fit)
        return fits

    def extend(self, index: int, kernel: Kernel, fit: ExponentialSum, t: float) -> ExponentialSum:
        """A sum stored at time t, if it still meets its tolerance up to this plan's end."""
        end = self.scheme.end
        for doubt in self._unchecked(fit, t) if kernel.window is None else ():
            warnings.warn(f"memory.{index}: the checkpoint's {doubt}", RunWarning, stacklevel=2)
        if fit.window is None or end <= fit.window[1]:
            return fit
        error = solution_error(kernel.transform, fit, (fit.window[1], end))
        if kernel.terms is None and error > (kernel.tolerance or self._kernel_tolerance()):
            raise InputError(
                f"memory.{index}: the checkpoint's kernel fit holds up to t = {fit.window[1]:g}, "
                f"and is wrong by {error:.1e} before t = {end:g}. Run again from the start, with "
                f"window = [{fit.window[0]:g}, {end:g}] or as far as you may want to go."
            )
        return replace(fit, window=(fit.window[0], end), error=max(fit.error, error))

    def _kernel_tolerance(self) -> float:
        if isinstance(self.scheme, Weighted):
            return DEFAULT_TOLERANCE
        return 0.1 * self.scheme.tolerance

    def _unchecked(self, fit: ExponentialSum, since: float) -> Iterable[str]:
        """The first output after `since` that follows the start or a switch too closely."""
        for t, lag in self._lags(self.switches).items():
            if t > since and fit.window is not None and lag < fit.window[0] * (1 - 1e-9):
                yield (
                    f"window starts at {fit.window[0]:g}, so the kernel fit is not checked for "
                    f"the output at t = {t:g}. Start it at {lag:g} or sooner."
                )
                return

    def _doubts(self, kernel: Kernel, fit: ExponentialSum) -> Iterable[str]:
        yield from self._unchecked(fit, 0.0)
        fitted = fit.error if fit.residual is None or fit.error > fit.residual else 0.0
        if isinstance(self.scheme, Adaptive) and fitted > self.scheme.tolerance / 2:
            yield (
                f"the kernel fit alone may cost {fitted:.1e}, so the tolerance "
                f"{self.scheme.tolerance:g} is not assured. Leave out the kernel's terms, interval "
                "and tolerance to have it fitted to match."
            )
        elif kernel.terms is not None and self.outputs and fit.window is not None:
            seen = solution_error(kernel.transform, fit, (self.outputs[0], self.scheme.end))
            if seen > 1e-2:
                yield (
                    f"these terms and interval may put an error of {seen:.1e} into the outputs. "
                    "Leave them out to have the kernel fitted to a tolerance."
                )


def _snap(t: float, anchors: Sequence[float]) -> float:
    return next((anchor for anchor in anchors if abs(t - anchor) <= _SAME * anchor), t)


def _distinct(times: Iterable[float]) -> tuple[float, ...]:
    pairs = itertools.pairwise([0.0, *sorted(times)])
    return tuple(t for before, t in pairs if t - before > _SAME * t)
