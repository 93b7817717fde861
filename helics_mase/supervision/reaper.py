"""End processes that the supervisor started, with all that they started.

As a script, it reads them from its input and ends them when that closes, as it does when the
supervisor is killed. It imports nothing until then, so as not to slow the launch.
"""

from __future__ import annotations

import os
import sys


def end(started: dict[int, float]) -> None:
    """`started` gives each process's creation time, because an id may have been used again."""
    import contextlib
    import signal
    import time

    import psutil

    def living() -> list[psutil.Process]:
        found = []
        for pid, born in started.items():
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                if abs(process.create_time() - born) < 2 and process.status() != "zombie":
                    found.append(process)
        return found

    def leads_group(pid: int) -> bool:
        """A group outlives its leader, and keeps its id from being used again."""
        try:
            return abs(psutil.Process(pid).create_time() - started[pid]) < 2
        except psutil.Error:
            return True

    started = dict(started)
    for process in living():
        with contextlib.suppress(psutil.Error):
            started |= {one.pid: one.create_time() for one in process.children(recursive=True)}
    for process in living():
        with contextlib.suppress(psutil.Error):
            process.terminate()
            process.resume()
    deadline = time.monotonic() + 1
    while living() and time.monotonic() < deadline:
        time.sleep(0.02)
    for pid in filter(leads_group, started) if sys.platform != "win32" else ():
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for process in living():
        with contextlib.suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    last = dict(line.split() for line in sys.stdin)  # an id with the time 0 is withdrawn
    end({int(pid): float(born) for pid, born in last.items() if float(born)})
