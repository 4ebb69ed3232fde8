"""The ways to lose a worker or the scheduler, and what the user is told when that ends a run."""

from __future__ import annotations

from ..core.errors import RunError


def scheduler_lost() -> RunError:
    return RunError("the connection to the Dask scheduler was lost", code="scheduler-unreachable")


class WorkerLost(Exception):
    """A worker has died, or no longer holds what was left on it."""

    def as_error(self) -> RunError:
        """Return the error that ends a run which gets no further for such losses."""
        return RunError(
            "a task keeps killing its worker, most likely for lack of memory",
            "give the workers more, or try a smaller --tile",
            code="workers-die",
        )


class WorkerRetired(WorkerLost):
    """A worker has left in good order, but without handing over its tiles. This never ends a run."""


class WorkerSilent(WorkerLost):
    """A worker is still connected, but no longer answers."""

    def as_error(self) -> RunError:
        return RunError(
            f"workers keep falling silent, and now {self}",
            "see whether their nodes are swapping or their jobs are being suspended",
            code="worker-silent",
        )


class WorkerUnreachable(WorkerLost):
    """One worker cannot connect to another. Its arguments are the addresses of the two."""

    remedy = (
        "let the workers' nodes connect to each other, or give the workers a network `interface` that does"
    )

    def __str__(self) -> str:
        return f"the worker at {self.args[0]} cannot reach the worker at {self.args[1]}"

    def as_error(self) -> RunError:
        return RunError(str(self), self.remedy, code="workers-unreachable", workers=list(self.args))
