"""A benchmark's flags and output: Markdown tables for the manual, and their figures as JSON."""

import argparse
import json
import os
import platform
from pathlib import Path

import numpy
import scipy

import betatensor


def arguments(description, cases=(), when_named=(), **extra):
    """Without names on the command line, all `cases` run, and none of `when_named`."""
    usual, cases = list(cases), [*cases, *when_named]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out"))
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("BETATENSOR_DATA") or None,
        help="the folder of outside data, as in docs/benchmarks.md; by default BETATENSOR_DATA",
    )
    if cases:
        parser.add_argument("cases", nargs="*", help=f"how their names begin: {', '.join(cases)}")
    for name, default in extra.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    if cases:
        for start in options.cases:
            if not any(name.startswith(start) for name in cases):
                parser.error(f"no case begins with {start!r}. The cases are {', '.join(cases)}.")
        named = [name for name in cases if name.startswith(tuple(options.cases))]
        options.cases = named or usual
    options.out.mkdir(parents=True, exist_ok=True)
    return options


class Marked(float):
    """A figure with a unit, in bold if it is a loss for us. JSON gets the bare number."""

    def __new__(cls, value, unit="", lost=False):
        self = super().__new__(cls, value)
        self.unit, self.lost = unit, lost
        return self


def speed_up(ratio):
    return Marked(ratio, "×", lost=ratio < 1)


def percent(share, lost=False):
    return Marked(100 * share, "%", lost)


def _cell(value):
    if value is None:
        return ""
    if isinstance(value, list):
        return " / ".join(map(_cell, value))
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if not isinstance(value, Marked):
        return text
    return f"**{text}{value.unit}**" if value.lost else text + value.unit


def _line(cells):
    return "| " + " | ".join(cells) + " |"


class Report:
    """Prints as it goes, and rewrites its files each time, so a broken run keeps what it has."""

    def __init__(self, name, options):
        self._path, self._lines, self._tables = options.out / name, [], []
        machine = {"system": platform.platform(), "cores": os.cpu_count()}
        machine |= {package.__name__: package.__version__ for package in (betatensor, numpy, scipy)}
        self._json = {"machine": machine, "quick": options.quick, "tables": self._tables}

    def say(self, text):
        self._write("", text)

    def table(self, caption, rows):
        """Each row is a dict from a column's heading to its value. Returns the rows as a list."""
        self.say(caption)
        kept = []
        self._tables.append({"caption": caption, "rows": kept})
        for row in rows:
            if not kept:
                self._write("", _line(row), "|" + "---|" * len(row))
            kept.append(row)
            self._write(_line(map(_cell, row.values())))
        return kept

    def keep(self, **details):
        """For the JSON alone."""
        self._json |= details
        self._write()

    def _write(self, *lines):
        for line in lines:
            print(line, flush=True)
        self._lines += lines
        self._path.with_suffix(".md").write_text("\n".join(self._lines).strip() + "\n", "utf-8")
        text = json.dumps(self._json, default=lambda array: array.tolist())
        self._path.with_suffix(".json").write_text(text)
