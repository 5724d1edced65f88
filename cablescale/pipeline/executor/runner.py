"""What the stages of a run ask of whatever runs their tasks. Importing this does not load Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from cablescale.pipeline.executor.remote import numbered

Job = TypeVar("Job")
Result = TypeVar("Result")
Task = tuple[Callable[[Any], Any], Any]  # a function and its job


class Runner(ABC):
    """Several cables may use one at once, each from its own thread."""

    task_bytes: int  # the most memory that one task may need
    is_local: bool  # the workers are started by this process, and so see the same files

    @property
    @abstractmethod
    def slots(self) -> int:
        """The number of tasks that can run at once."""

    @abstractmethod
    def run(self, tasks: Iterable[Task | None]) -> Iterator[tuple[Any, Any]]:
        """Each job with its result, as they finish. `tasks` is consumed only as workers come free.

        After a None, the next task is drawn only when one has finished.
        """

    @abstractmethod
    def wait_for_stragglers(self) -> None:
        """Local workers come up together. Tasks sent just before the last has joined would pile up on the others."""

    @abstractmethod
    def stop(self) -> None:
        """Make every `run` raise, in whichever thread it runs."""

    @abstractmethod
    def check(self) -> None:
        """Raise if the run cannot go on."""

    def map(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[tuple[Job, Result]]:
        """`run`, for tasks of one kind."""
        return self.run((function, job) for job in jobs)

    def in_order(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        """Like the built-in `map`."""
        early: dict[int, Result] = {}
        wanted = 0
        for (index, _), result in self.map(partial(numbered, function), enumerate(jobs)):
            early[index] = result
            while wanted in early:
                yield early.pop(wanted)
                wanted += 1
