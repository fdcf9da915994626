"""Timing two things against each other."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

Job = Callable[[], object]

_TURN_S = 0.01
_LEAST_ROUNDS = 3


@dataclass(frozen=True)
class Comparison:
    ratio: float  # of the first job's time to the second's
    seconds: float  # for one call of the first


@dataclass(frozen=True)
class Timer:
    threads: int  # each makes its own calls, on both sides of a ratio
    budget_s: float

    def compare(self, first: Job, second: Job) -> Comparison:
        """The two take short turns, so a change in the machine's speed meets both alike."""
        with ThreadPoolExecutor(self.threads) as pool:
            turns = [self._turn(pool, job) for job in (first, second)]
            deadline, rounds = time.perf_counter() + self.budget_s, list[list[float]]()
            while len(rounds) < _LEAST_ROUNDS or time.perf_counter() < deadline:
                rounds.append([turn() for turn in turns])
        return Comparison(
            ratio=statistics.median(ours / theirs for ours, theirs in rounds),
            seconds=statistics.median(ours for ours, _ in rounds),
        )

    def _turn(self, pool: ThreadPoolExecutor, job: Job) -> Callable[[], float]:
        """Something that calls `job` for a moment, and gives the seconds that a call took."""
        job()  # compiles, and fills caches
        began = time.perf_counter()
        job()
        calls = max(1, int(_TURN_S / (time.perf_counter() - began)))

        def repeat(_thread: int) -> None:
            for _ in range(calls):
                job()

        def turn() -> float:
            began = time.perf_counter()
            list((pool.map if self.threads > 1 else map)(repeat, range(self.threads)))
            return (time.perf_counter() - began) / calls / self.threads

        return turn
