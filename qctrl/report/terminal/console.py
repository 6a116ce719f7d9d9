"""What the command line prints while it works and when it is done."""

from __future__ import annotations

import contextlib
import math
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from qctrl.algos.base import Progress
from qctrl.core.activity import activity
from qctrl.core.conversion import Conversion
from qctrl.core.errors import InputError, StorageError, brief, cause_of
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import information
from qctrl.report.numbers import scale_of, without_rounding_error
from qctrl.report.terminal import waiting
from qctrl.report.terminal.closing import closing_notes, closing_rows
from qctrl.report.terminal.conversions import conversion_rows, pi_pulse_rows
from qctrl.store.formats.run_folder import read_summary
from qctrl.store.mlflow.comparison_view import save_view
from qctrl.store.mlflow.lookup import run_id_of
from qctrl.store.mlflow.store import DEFAULT_STORE, UI_PORT, Store, redact

# A job that shares its output with other jobs prints its progress this often.
_SHARED_SECONDS = 30.0
_BAR_WIDTH = 16
# The end of a job fits the UI's view to this many runs, so that a large store does not delay it.
_MAX_RUNS_IN_VIEW = 300


def output() -> Console:
    """Return a Rich console for standard output, after clearing the status line.

    It never reads users' text as markup, and it does not wrap lines that go to a file.
    """
    waiting.clear_status_line()
    width = None if sys.stdout.isatty() else 400
    return Console(markup=False, highlight=False, emoji=False, width=width)


def say(text: str) -> None:
    """Print `text` to standard output, without any credentials in it."""
    output().print(redact(text), soft_wrap=True)


def print_conversions(conversions: Sequence[Conversion], problem: Problem | None) -> None:
    """Print how each quantity was converted, and the π pulse of the `problem`, if any was given."""
    if conversions:
        rows = conversion_rows(conversions) | ({} if problem is None else pi_pulse_rows(problem))
        width = max(map(len, rows))
        say("\n".join(f"{key:<{width}}  {text}" for key, text in rows.items()))


def warn(text: str) -> None:
    """Print a warning to standard error, without any credentials in it."""
    waiting.clear_status_line()
    print(f"warning: {redact(text)}", file=sys.stderr, flush=True)


def error(text: str) -> None:
    """Print an error to standard error, without any credentials in it."""
    waiting.clear_status_line()
    print(f"error: {redact(text)}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def optional_plot(name: str) -> Iterator[None]:
    """Turn any failure to draw or save a plot into a warning, since the results do not need it."""
    try:
        yield
    except Exception as failure:
        warn(f"the plot {name} was left out: {brief(cause_of(failure), 300)}")


def display_path(path: Path) -> str:
    """Return `path` as text, relative to the working directory if it lies below it.

    It has forward slashes, which every system and shell takes as they are.
    """
    return (path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path).as_posix()


def path_argument(key: str, path: Path) -> str:
    """Return `key=path` as a command-line argument, quoted where needed."""
    return argument(key, display_path(path))


def command_line(*arguments: str, store: Store | None = None) -> str:
    """Return a qctrl command for the user to copy.

    It names the `store`, unless that is the default one or its URI holds credentials.
    """
    if store is not None and store.database != DEFAULT_STORE.resolve() and store.label == store.uri:
        arguments = (*arguments, argument("tracking.uri", store.label))
    return " ".join(["python -m qctrl", *arguments])


def shell_word(text: str, windows: bool = sys.platform == "win32") -> str:
    """Return `text` as one word of a command, quoted for the shell where it needs that."""
    quoted = shlex.quote(text)
    return f'"{text}"' if windows and quoted != text else quoted


def argument(key: str, value: str, windows: bool = sys.platform == "win32") -> str:
    """Return `key=value`, quoted for both the shell and Hydra where the value needs it."""
    is_text = not re.fullmatch(r"(?i)[-+\d_.e]*|true|false|null|[-+]?inf|nan", value)
    if is_text and re.fullmatch(r"[\w@%+:./-]+", value, re.ASCII):
        return f"{key}={value}"
    # cmd.exe knows only double quotes, so there Hydra gets the single ones.
    quote = "'" if windows else '"'
    # Before a quote, an interpolation or the end, Hydra reads backslashes as escapes.
    escaped = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    escaped = re.sub(rf"(\\*)({quote}|$)", r"\1\1\2", escaped).replace(quote, f"\\{quote}")
    quoted = f"{key}={quote}{escaped}{quote}"
    return f'"{quoted}"' if windows else shlex.quote(quoted)


@contextlib.contextmanager
def progress(
    name: str, problem: Problem, shared: bool = False
) -> Iterator[Callable[[Progress], None]]:
    """Yield a callback that shows an algorithm's progress as the current activity.

    A job whose output is `shared` with other jobs has no status line, so it prints a line now and
    then. Any other job that writes to a file prints its first step at once.
    """
    largest = float(information(problem, None))
    if shared:
        next_line_at = time.monotonic() + _SHARED_SECONDS
    else:
        next_line_at = math.inf if waiting.rewrites_lines() else 0

    def per_time(score: float) -> str:
        return f"{without_rounding_error(score, largest) / problem.time.total:.5g}"

    def show(event: Progress) -> None:
        nonlocal next_line_at
        scores = f"score/T {per_time(event.score)}, best {per_time(event.best_score)}"
        total = f"/{event.steps}" if event.step <= event.steps else ""
        line = f"{name}: step {event.step}{total}, {scores}"
        if waiting.rewrites_lines():
            fraction = min(event.fraction or event.step / max(event.steps, 1), 1)
            bar = ("━" * round(_BAR_WIDTH * fraction)).ljust(_BAR_WIDTH, "·")
            set_activity(f"{bar} {fraction:4.0%}  {scores}  {name}")
        else:
            set_activity(line)
        if time.monotonic() >= next_line_at and waiting.is_news(line):
            next_line_at = time.monotonic() + _SHARED_SECONDS if shared else math.inf
            say(line)

    with activity(f"{name}: starting") as set_activity:
        yield show


def print_sections(sections: Sequence[Mapping[str, str]]) -> None:
    """Print a table with a row for each label and text of each section."""
    table = Table(show_header=False)
    for rows in sections:
        for row in rows.items():
            table.add_row(*row)
        table.add_section()
    output().print(table)


def print_result_table(
    name: str, result: Result, folder: Path, store: Store | None, resumable: bool
) -> None:
    """Print the table that ends a run, any notes on it, and the next steps."""
    sections = closing_rows(result)
    say(name)
    print_sections(sections)
    for note in closing_notes(result):
        say(note)
    if result.blind_spot is not None:
        warn(result.blind_spot)
    print_next_steps(folder, store, resumable)


def print_next_steps(
    folder: Path, store: Store | None, resumable: bool, sweep_id: str | None = None
) -> None:
    """Print where the files are, how to compare the runs, and how to resume if that is possible.

    `sweep_id` is the parent MLflow run, if `folder` belongs to a sweep.
    """
    say(f"Files:     {display_path(folder)}")
    if store is not None and (run_id := sweep_id or run_id_of(folder)):
        print_comparison_link(store, run_id, is_sweep=sweep_id is not None)
    if resumable:
        say(f"Resume:    {command_line(path_argument('resume', folder))}")


def print_comparison_link(store: Store, run_id: str, is_sweep: bool = False) -> None:
    """Print the MLflow link to a sweep's jobs, or to a run among the others of its experiment."""
    try:
        store.check_reachable()
        with store.translating_errors():
            experiment_id = store.client.get_run(run_id).info.experiment_id
        link = save_view(store, experiment_id, run_id if is_sweep else None, _MAX_RUNS_IN_VIEW)
    except StorageError:  # The results are safe, and task=ui will give the link or the cause.
        say(f"MLflow UI: {command_line('task=ui', store=store)}")
        return
    if not store.is_server:
        port = [] if store.ui_port == UI_PORT else [f"task.port={store.ui_port}"]
        say(f"MLflow UI: {command_line('task=ui', *port, store=store)}")
    print_link(link)


def print_link(link: str) -> None:
    """Print a link to the MLflow UI as it is.

    It holds no credentials, and `say` would mistake the key of its view for one and hide it.
    """
    output().print(f"Compare:   {link}", soft_wrap=True)


def print_job_outcome(outcome: Mapping[str, Any]) -> None:
    """Print one line with the status and the score/T of a job of a sweep."""
    detail = ""
    if (metric := outcome.get("metric")) is not None:
        with contextlib.suppress(InputError):  # A task may have a metric and no result.json.
            metric = without_rounding_error(metric, scale_of(read_summary(Path(outcome["folder"]))))
        detail = f", score/T {metric:.6g}"
    status = "skipped, as it is finished" if outcome["skipped"] else outcome["status"].lower()
    say(f"job {outcome['number']} {outcome['name']}: {status}{detail}")
