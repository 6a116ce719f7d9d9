"""Fair timing on a noisy machine: rivals take turns, and medians are compared."""

import contextlib
import os
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass
class Row:
    work: str
    ours: str
    peers: str
    ratio: float


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def once(call):
    started = time.perf_counter()
    value = call()
    return time.perf_counter() - started, value


def medians(calls, turns=9, stretch=0.05):
    """The median seconds of each warm call. In each turn, it repeats for `stretch` seconds."""
    repeats = {name: max(1, int(stretch / once(call)[0])) for name, call in calls.items()}
    times = {name: [] for name in calls}
    for _ in range(turns):
        for name, call in calls.items():
            started = time.perf_counter()
            for _ in range(repeats[name]):
                call()
            times[name].append((time.perf_counter() - started) / repeats[name])
    return {name: float(np.median(seconds)) for name, seconds in times.items()}


def race(work, ours, peers, tolerance):
    """Check that all give the same (value, gradient), then time them."""
    calls = {"qctrl": ours, **peers}
    first = {name: once(call) for name, call in calls.items()}
    for name, (_, answer) in first.items():
        for found, expected in zip(answer, first["qctrl"][1], strict=True):
            error = np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()
            assert error < tolerance, f"{work}: {name} differs by {error:.1e}"
    times = medians(calls)
    print(f"{work}, first call with compiling or loading:", flush=True)
    print("   ", ", ".join(f"{name} {duration(seconds)}" for name, (seconds, _) in first.items()))
    ours = times.pop("qctrl")
    listed = ", ".join(f"{name} {duration(times[name])}" for name in sorted(times, key=times.get))
    return Row(
        work,
        duration(ours),
        listed,
        min(times.values()) / ours,
    )


def tenfold(system, call_for, steps):
    """Yield the rows of the time and the memory that ten times as many steps take."""
    calls, peaks = {count: call_for(count) for count in (steps, 10 * steps)}, []
    for call in calls.values():
        call()
        tracemalloc.start()  # It sees numba's arrays too.
        call()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    times = list(medians(calls).values())
    for name, (few, many), show in (
        ("time", times, duration),
        ("memory", peaks, lambda size: f"{size / 1e6:.3g} MB"),
    ):
        work = f"{name} for {system}, {10 * steps:,} steps"
        yield Row(work, show(many), f"{steps:,} steps: {show(few)}", many / few)


def pin(cores):
    """Every thread, since XLA starts its own whatever it is told."""
    for thread in Path("/proc/self/task").iterdir():
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), cores)
