"""What the command line prints while it works and when it is done."""

from __future__ import annotations

import contextlib
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.table import Table

from qctrl.algos.base import Progress
from qctrl.registry import name_of
from qctrl.result import Result
from qctrl.store.mlflow_store import DEFAULT_STORE, Store, redact

_LINE_SECONDS = 5.0


def output() -> Console:
    """Users' text is never read as markup, and a file gets no line breaks but ours."""
    width = None if sys.stdout.isatty() else 400
    return Console(markup=False, highlight=False, emoji=False, width=width)


def say(text: str) -> None:
    output().print(redact(text), soft_wrap=True)


def warn(text: str) -> None:
    print(f"warning: {redact(text)}", file=sys.stderr, flush=True)


def error(text: str) -> None:
    print(f"error: {redact(text)}", file=sys.stderr, flush=True)


def shown(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def path_argument(key: str, path: Path) -> str:
    return _argument(key, shown(path))


def command(*arguments: str, store: Store | None = None) -> str:
    """A command line to copy, naming the store unless it is the default one or holds secrets."""
    if store is not None and store.database != DEFAULT_STORE.resolve() and store.label == store.uri:
        arguments = (*arguments, _argument("tracking.uri", store.label))
    return " ".join(["python -m qctrl", *arguments])


def _argument(key: str, value: str) -> str:
    """Quoted for both the shell and Hydra, where the value needs it."""
    plain = value.isascii() and shlex.quote(value) == value and not set(value) & set("=,")
    return f"{key}={value}" if plain else shlex.quote(f'{key}="{value}"')


@contextlib.contextmanager
def progress(name: str, total_time: float, shared: bool) -> Iterator[Callable[[Progress], None]]:
    """A bar on a terminal. Plain lines in a file, or if other jobs share the output."""
    console = output()
    on_terminal = console.is_terminal and not shared
    interval = 0.1 if on_terminal else _LINE_SECONDS * (6 if shared else 1)
    due = time.monotonic() + interval * shared
    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[scores]}"),
        bars.TimeElapsedColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
    )
    task = bar.add_task(name, total=None, scores="starting")

    def show(event: Progress) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        due = time.monotonic() + interval
        scores = f"score/T {event.score / total_time:.5g}, best {event.best_score / total_time:.5g}"
        if on_terminal:
            bar.update(task, completed=event.step, total=event.steps, scores=scores)
        else:
            say(f"{name}: step {event.step}/{event.steps}, {scores}")

    with bar if on_terminal else contextlib.nullcontext():
        yield show


def closing_table(
    name: str, result: Result, folder: Path, store: Store | None, resumable: bool
) -> None:
    problem, rows = result.problem, {}
    if len(problem.unknown_values) == 1:
        total, baseline = problem.time.total, result.qfi_no_control
        gain = f" (gain {result.qfi / baseline:.3g}×)" if baseline > 1e-12 * result.qfi else ""
        rows["F(T)/T"] = f"{result.qfi_per_time:.7g}"
        rows["no control"] = f"{baseline / total:.7g}{gain}"
        if result.qfi_bound is not None:
            rows["bound for any control"] = f"{result.qfi_bound / total:.5g}"
        if (axis := result.measurement.axis) is not None:
            rows["best readout axis"] = ", ".join(f"{part:.4f}" for part in axis.round(4) + 0.0)
        omega = result.window.omega
        rows["window mean"] = f"{result.window.mean:.5g} over {omega[0]:.5g} to {omega[-1]:.5g}"
    if (objective := name_of(problem.objective)) != "qfi":
        rows[f"objective={objective}"] = (
            f"{result.objective_value:.7g} (no control: {result.objective_no_control:.7g})"
        )
    rows["stopped"] = f"{result.stop_reason}, after {result.seconds:.1f} s"
    table = Table(show_header=False)
    for row in rows.items():
        table.add_row(*row)
    say(name)
    output().print(table)
    if result.blind_spot is not None:
        warn(result.blind_spot)
    where_next(folder, store, resumable)


def where_next(folder: Path, store: Store | None, resumable: bool) -> None:
    say(f"Files:     {shown(folder)}")
    if store is not None:
        is_server = store.uri.startswith("http")
        say(f"MLflow UI: {store.label if is_server else command('task=ui', store=store)}")
    if resumable:
        say(f"Resume:    {command(path_argument('resume', folder))}")


def job_line(outcome: Mapping[str, Any]) -> None:
    detail = "" if outcome.get("metric") is None else f", score/T {outcome['metric']:.6g}"
    status = "skipped, as it is finished" if outcome["skipped"] else outcome["status"].lower()
    say(f"job {outcome['number']} {outcome['name']}: {status}{detail}")
