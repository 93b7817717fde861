"""When things happen within a step.

HELICS's iterative requests are not lock-step, and interruptible endpoints in a loop deadlock, so
the rounds are messages at ticks of a millionth of a step. The grid acts at tick 0 and the meters
at 1; after that the areas wake at even ticks and the DSO at odd ones.
"""

from __future__ import annotations

GRID, METERS, AREAS, DSO = range(4)
TICKS = 1_000_000
LAST = 450_000  # the estimate is out before half the step has passed
END = LAST + 4  # by when the last estimate has reached the grid
PATIENCE = TICKS // 16  # how long the DSO waits for an answer


def seconds(step: int, tick: int, step_seconds: float) -> float:
    return (step + tick / TICKS) * step_seconds


def next_wake(tick: int, idle_since: int) -> int:
    """Two ticks on; further while nothing arrives, so that a long delay costs few wakes.

    Long gaps end on multiples of a power of two, which keeps idle federates in step.
    """
    idle, parity = tick - idle_since, tick % 2
    gap = 2 if idle < 24 else 1 << (idle.bit_length() - 2)
    return (tick // gap + 1) * gap + parity
