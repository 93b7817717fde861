"""The command line as a user runs it, and the tables that it writes."""

import csv
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass
class Ran:
    output: str
    cpu_seconds: float
    megabytes: list  # resident, every twentieth of a second


def python(*words, allowed=(0,)):
    """Run Python with these arguments, and watch its processor time and memory."""
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, *map(str, words)]
        process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        seconds, megabytes = 0.0, []
        while process.poll() is None:
            with suppress(psutil.Error):  # it is ending
                seconds = sum(process.cpu_times()[:2])
                megabytes.append(process.memory_info().rss / 2**20)
            time.sleep(0.05)
        output.seek(0)
        text = output.read()
    if process.returncode not in allowed:
        raise RuntimeError(text)
    return Ran(text, seconds, megabytes)


def mase(*words, allowed=(0,)):
    return python("-m", "helics_mase", *words, allowed=allowed)


def rows_of(path):
    with path.open(newline="") as file:
        yield from csv.DictReader(file)
