"""The progress bar, shown on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(start: float, end: float, *, shown: bool) -> Iterator[Callable[[float], object]]:
    """Yields the function that moves the bar to a time."""
    if not (shown and sys.stderr.isatty()):
        yield lambda _t: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("t = {task.completed:<9.4g}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        "remaining",
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    task = bar.add_task("", total=end, completed=start)  # type: ignore[arg-type]
    with bar:
        yield lambda t: bar.update(task, completed=t)
