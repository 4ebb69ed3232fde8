"""Sharing photometry among threads or the workers of a cluster, by image and by part of a large image.

Which parts there are depends on the image and the targets alone, so the catalogue is the same wherever they
are measured. Tasks carry file names and places. Each process opens the images for itself.
"""

from __future__ import annotations

import operator
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from ..core.errors import ChopNodError, InputError
from ..core.problems import Problem

if TYPE_CHECKING:
    from ..execution.runner import Runner
    from .fluxes.field import Field

Value = TypeVar("Value")
OpenField = Callable[[Path], "Field"]
"""A function that opens an image, given a folder for working files."""
ShowProgress = Callable[[str, int, int], object]
"""A function that is told what is being done, how many tasks of that have ended, and how many there are."""

_FEW_TASKS = 16
"""The most tasks that run on plain threads, since importing Dask would take as long as they do."""
_TASKS_A_SLOT = 16
"""The tasks for each thread in one graph. Progress is shown after each graph."""
_PIXELS_OF_A_TASK = 1024**2
"""The pixels in one part of an image. An image is divided if it has more parts than there are images."""
_KEPT_ON_A_WORKER = 4
"""The number of `PerProcess` values that a worker keeps."""


class PerProcess(Generic[Value]):
    """A value that each process makes when it first needs it, and keeps for its later tasks."""

    _received: ClassVar[dict[str, PerProcess[Any]]] = {}
    _receiving = threading.Lock()

    def __init__(self, make: Callable[[Path], Value], token: str = "") -> None:
        """Prepare a value. `make` is given a folder for working files, which lasts as long as the value."""
        self._make = make
        self.token = token or uuid.uuid4().hex
        self._lock = threading.Lock()
        self._made: list[Value] = []
        self._remove_scratch: Callable[[], object] | None = None

    def get(self) -> Value:
        with self._lock:
            if not self._made:
                scratch = tempfile.mkdtemp(prefix="chopnod-")
                self._remove_scratch = weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
                self._made.append(self._make(Path(scratch)))
            return self._made[0]

    def drop(self) -> None:
        """Free the value and remove its working files."""
        self._made = []
        if self._remove_scratch:
            self._remove_scratch()

    def __reduce__(self) -> tuple[Any, ...]:
        return PerProcess._receive, (self._make, self.token)

    @classmethod
    def _receive(cls, make: Callable[[Path], Any], token: str) -> PerProcess[Any]:
        with cls._receiving:
            value = cls._received.pop(token) if token in cls._received else cls(make, token)
            cls._received[token] = value
            # A task that still uses a forgotten value keeps it alive.
            for oldest in list(cls._received)[:-_KEPT_ON_A_WORKER]:
                del cls._received[oldest]
        return value

    @classmethod
    def forget(cls, tokens: Iterable[str]) -> None:
        """Let this process free the values with these tokens."""
        with cls._receiving:
            for token in tokens:
                if token in cls._received:
                    cls._received.pop(token).drop()


class Workers:
    """The threads or the cluster on which one catalogue is made."""

    def __init__(
        self,
        connect: Callable[[], Runner] | None = None,
        *,
        threads: int | None = None,
        progress: ShowProgress | None = None,
    ) -> None:
        """Choose threads of this process, or the cluster that `connect` returns once it is needed."""
        self._is_remote = connect is not None
        self._threads = threads
        self._runner = cache(connect or partial(_local_runner, threads))
        self._progress = progress or (lambda stage, done, total: None)
        self._values: list[PerProcess[Any]] = []
        self._has_sent_tasks = False
        self._divided: tuple[OpenField, PerProcess[Field]] | None = None

    @contextmanager
    def session(self) -> Iterator[None]:
        """Have this process and the workers free their images and working files when the block ends."""
        try:
            yield
        finally:
            self._divided = None
            for value in self._values:
                value.drop()
            if self._is_remote and self._has_sent_tasks and self._values:
                runner, tokens = self._runner(), [value.token for value in self._values]
                # A cluster that is lost has been reported already.
                with suppress(ChopNodError):
                    runner.notify(runner.threads_by_worker(), PerProcess.forget, tokens)

    def per_process(self, make: Callable[[Path], Value]) -> PerProcess[Value]:
        """Return a value that tasks may share, which workers keep until the session ends."""
        value = PerProcess(make)
        self._values.append(value)
        return value

    def on_fields(
        self, stage: str, calls: Sequence[tuple[OpenField, Callable[[Field], Value]]], *, go_on: bool = False
    ) -> list[Value | Problem]:
        """Call each function on its opened image, and return the results, which must not be None.

        Each call is one task. For a lone image or a large one, the function runs in this process instead,
        and what it hands to `Field.spread` becomes the tasks. With `go_on`, an image that is refused gives
        the reason as its result, and does not stop the others.
        """
        attempt: Callable[..., Any] = _or_problem if go_on else operator.call
        results: list[Any] = [None] * len(calls)
        if len(calls) > 1:
            on_whole_image = partial(attempt, _on_whole_image, len(calls) * _PIXELS_OF_A_TASK)
            results = self._map(stage, on_whole_image, calls)
        return [
            attempt(self._in_parts, stage, *call) if result is None else result
            for call, result in zip(calls, results, strict=True)
        ]

    def _in_parts(self, stage: str, open_field: OpenField, function: Callable[[Field], Value]) -> Value:
        if self._divided is None or self._divided[0] != open_field:
            if self._divided:
                self._divided[1].drop()
            self._divided = open_field, self.per_process(open_field)
        shared = self._divided[1]

        def spread(on_part: Callable[[Field, Any], Any], parts: Sequence[Any]) -> list[Any]:
            return self._map(stage, partial(_on_part, shared, on_part), parts)

        field = shared.get()
        field.spread = spread
        return function(field)

    def _map(self, stage: str, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return each item's result, or raise the error of the first item that has one."""
        results: list[Any] = []
        if not items:
            return results
        self._progress(stage, 0, len(items))
        task = partial(_caught, function)
        threads = min(self._threads or os.cpu_count() or 1, len(items))
        with ExitStack() as stack:
            if self._is_remote or len(items) > _FEW_TASKS:
                endings = self._runner().stream(task, items, "photometry", _TASKS_A_SLOT)
                self._has_sent_tasks = True
            elif threads == 1:
                endings = map(task, items)
            else:
                pool = ThreadPoolExecutor(threads, "chopnod")
                stack.callback(pool.shutdown, cancel_futures=True)
                endings = pool.map(task, items)
            for result in endings:
                if isinstance(result, ChopNodError):
                    raise result
                results.append(result)
                self._progress(stage, len(results), len(items))
        return results


def _local_runner(threads: int | None) -> Runner:
    from ..execution.runner import Runner  # It imports Dask.

    return Runner(threads=threads)


def _caught(function: Callable[[Any], Any], item: Any) -> Any:
    """Return a task's result or its error, since Dask would print the traceback of a task that raises."""
    try:
        return function(item)
    except ChopNodError as error:
        return error


def _or_problem(function: Callable[..., Value], *arguments: Any) -> Value | Problem:
    try:
        return function(*arguments)
    except InputError as error:
        return error.problem


def _on_whole_image(most_pixels: int, call: tuple[OpenField, Callable[[Field], Value]]) -> Value | None:
    """Return a function's result on an image, or None if the image is large enough to be divided."""
    open_field, function = call
    with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
        field = open_field(Path(scratch))
        return None if field.maps.box.area > most_pixels else function(field)


def _on_part(shared: PerProcess[Field], function: Callable[[Field, Any], Any], part: Any) -> Any:
    return function(shared.get(), part)
