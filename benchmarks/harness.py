"""Timing contenders in one run, and printing the outcome."""

import multiprocessing
import os
import re
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch

THREADS = 2
_SLOW_SECONDS = 15.0


class Skipped(Exception):
    """A workload cannot run here; the message says why."""


class Timing(NamedTuple):
    seconds: float
    answer: Any


@dataclass(frozen=True)
class Bench:
    repeats: int

    def time(self, contenders: Mapping[str, Callable[[], Any]]) -> dict[str, Timing]:
        """Median times. Contenders take turns, so a slow spell hits all; one that takes over 15 s runs once."""
        times: dict[str, list[float]] = {name: [] for name in contenders}
        answers = {}
        for _ in range(self.repeats):
            for name, run in contenders.items():
                if min(times[name], default=0) < _SLOW_SECONDS:
                    # The last contender's idle threads spin for a moment, and would slow this one.
                    time.sleep(0.2)
                    started = time.perf_counter()
                    answers[name] = run()
                    times[name].append(time.perf_counter() - started)
        return {name: Timing(median(times[name]), answers[name]) for name in contenders}

    def compare(self, contenders: Mapping[str, Callable[[], Any]], accuracy: Callable[[Any], str]) -> dict[str, Timing]:
        """Prints each contender's time, its ratio to the first one's, and its answer's accuracy, found untimed."""
        timings = self.time(contenders)
        ours = next(iter(timings.values())).seconds
        for name, (seconds, answer) in timings.items():
            self.say(f"{name:<34}{seconds:9.3f} s {seconds / ours:7.1f}x   {accuracy(answer)}")
        return timings

    @staticmethod
    def seconds(run: Callable[[], Any]) -> float:
        started = time.perf_counter()
        run()
        return time.perf_counter() - started

    def say(self, line: str) -> None:
        print(f"  {line}", flush=True)


def data_file(name: str) -> Path:
    path = Path(__file__).parent.parent / os.environ.get("TORCHOPT_LAB_DATA", "../shared/data") / name
    if not path.exists():
        raise Skipped(f"TORCHOPT_LAB_DATA does not name a folder with {name}")
    return path


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """What a module-level function returns, and the peak memory in GB of a process that did nothing else (Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    torch.set_num_threads(THREADS)
    answer = function(*arguments)
    # Not getrusage, whose peak is inherited from the parent.
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return answer, int(peak) * 1024 / 1e9
