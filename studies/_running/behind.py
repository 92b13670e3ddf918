"""Saving and drawing one scenario while the next is solved."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from hjb._internal.compiling import thread_count
from studies._results import Comparison

if TYPE_CHECKING:
    from studies._report.painter import Painter

_REPAYS_A_PROCESS = 4.0  # seconds into a run; a shorter one would end before it had started


class Behind(ExitStack):
    """With one thread, everything is done at once instead. No result depends on which it is."""

    def __init__(self, scenarios: int) -> None:
        super().__init__()
        self.painter: Painter | None = None
        self._scenarios, self._began = scenarios, time.monotonic()
        self._pool = self.enter_context(ThreadPoolExecutor(1))
        self._saving: Future[None] | None = None

    def save(self, work: Callable[[], None]) -> None:
        self.wait()  # or any number of scenarios could queue in memory
        if thread_count() == 1:
            work()
        else:
            self._saving = self._pool.submit(work)

    def wait(self) -> None:
        """Until the last scenario is saved. If that failed, its error is raised here."""
        if self._saving:
            self._saving.result()
        self._saving = None

    def draw(self, comparison: Comparison) -> None:
        if thread_count() == 1 or time.monotonic() - self._began < _REPAYS_A_PROCESS:
            return
        from studies._report.painter import Painter
        from studies._report.plan import MOST_IN_DETAIL

        if comparison.solutions and self._scenarios <= MOST_IN_DETAIL:
            self.painter = self.painter or self.enter_context(Painter())
            with suppress(OSError):  # no process could be started
                self.painter.offer(comparison)
