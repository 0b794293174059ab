"""Several ordinary solves that take turns, so that what they all ask for is done once.

Each runs in a greenlet: a call stack of its own in the caller's thread, which is left and resumed
only at `Lockstep.wait`. So no method needs a second version for many right-hand sides.
"""

from collections.abc import Callable, Hashable, Sequence
from contextvars import copy_context
from typing import Any, NamedTuple, TypeVar

from greenlet import getcurrent, greenlet

T = TypeVar("T")


class Request(NamedTuple):
    #: Requests of a higher rank wait until none of a lower rank is left.
    rank: tuple[int, ...]
    #: Requests with the same key are served together, by ``serve(their items) -> their answers``.
    key: Hashable
    serve: Callable[[list[Any]], Sequence[Any]]
    item: Any


class Lockstep:
    def __init__(self) -> None:
        self._waiting: dict[greenlet, Request] = {}
        self._members: set[greenlet] = set()
        self._main: greenlet | None = None

    def wait(self, request: Request) -> Any:
        """The answer to a request. Outside the jobs of `run` it is served at once."""
        if self._main is None or getcurrent() not in self._members:
            return request.serve([request.item])[0]
        self._waiting[getcurrent()] = request
        return self._main.switch()

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        results: list[Any] = [None] * len(jobs)

        def start(index: int) -> None:
            results[index] = jobs[index]()

        self._main, waiting = getcurrent(), self._waiting
        try:
            for index in range(len(jobs)):
                self._members.add(member := greenlet(start))
                member.gr_context = copy_context()
                member.switch(index)
            while waiting:
                first = min(waiting.values(), key=lambda request: request.rank)
                group = [member for member, request in waiting.items() if request.key == first.key]
                answers = first.serve([waiting.pop(member).item for member in group])
                for member, answer in zip(group, answers, strict=True):
                    member.switch(answer)
        finally:
            self._main = None
            for member in self._members:
                member.throw()  # unwinds it, if an error in another has left it waiting
            self._members.clear()
            waiting.clear()
        return results
