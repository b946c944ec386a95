"""Requests that end in bounded time, are repeated only where that is safe, and whose errors hold no credentials."""

import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import requests
from requests.adapters import HTTPAdapter

from qstream.errors import QstreamError
from qstream.quantum.ibm import limits

T = TypeVar("T")

_CREDENTIALS = re.compile(r"\b(?:bearer|apikey)[ =]+\S+|\beyJ[\w.-]+", re.IGNORECASE)
_caller = threading.local()


class ServiceError(QstreamError):
    """A request failed. `status` is the HTTP status, or None if no usable answer came."""

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after

    @property
    def refused(self) -> bool:
        """Whether the service certainly did not act on the request."""
        return self.status is not None and 400 <= self.status < 500 and self.status != 408

    @property
    def transient(self) -> bool:
        return not self.refused or self.status == 429


class SingleTryAdapter(HTTPAdapter):
    """An HTTP adapter that tries once. The client's own never times out, and repeats a POST, which is billed twice."""

    def send(self, request: requests.PreparedRequest, *args: Any, **options: Any) -> requests.Response:
        if time.monotonic() > getattr(_caller, "deadline", float("inf")):
            raise ServiceError("the caller has stopped waiting")  # a late submission would be a twin
        uploaded = int(request.headers.get("Content-Length", 0))
        options["timeout"] = limits.SILENCE_S * (1 + uploaded / limits.BYTES_PER_SILENCE)
        try:
            response = super().send(request, *args, **options)
            response.content  # noqa: B018  (read here, so that a connection lost midway is caught too)
        except requests.RequestException as error:
            raise ServiceError(f"no answer ({type(error).__name__})") from None
        if response.status_code >= 400:
            retry_after = response.headers.get("Retry-After", "")
            raise ServiceError(
                f"HTTP {response.status_code} {response.text}",
                response.status_code,
                float(retry_after) if retry_after.isdecimal() else 0.0,
            )
        return response


class Transport:
    def __init__(self) -> None:
        self.secrets: set[str] = set()
        self.closed = threading.Event()

    def scrub(self, text: str) -> str:
        """The service's words as one short line without credentials."""
        for secret in filter(None, self.secrets):
            text = text.replace(secret, "[hidden]")
        return " ".join(_CREDENTIALS.sub("[hidden]", text).split())[:400]

    def once(self, action: Callable[[], T], seconds: float | None = None) -> T:
        """One try, on a daemon thread, so that a hung request holds up neither the caller nor the program's exit."""
        seconds = seconds or limits.CALL_S
        outcome: Future[T] = Future()
        deadline = time.monotonic() + seconds

        def run() -> None:
            _caller.deadline = deadline
            try:
                outcome.set_result(action())
            except Exception as error:
                outcome.set_exception(self._cleaned(error))

        threading.Thread(target=run, name="qstream-ibm", daemon=True).start()
        if not wait([outcome], seconds).done:
            raise ServiceError(f"no answer within {seconds:g} s")
        return outcome.result()

    def call(self, purpose: str, action: Callable[[], T], seconds: float | None = None) -> T:
        """Repeat an action that is safe to repeat, until it works, is refused, or patience ends."""
        pauses = Pauses(self, purpose)
        while True:
            try:
                return self.once(action, seconds)
            except ServiceError as error:
                pauses.after(error)

    def _cleaned(self, error: Exception) -> QstreamError:
        """Copy an error without its chain of causes, which may lead to a request and its credentials."""
        if isinstance(error, ServiceError):
            return ServiceError(self.scrub(str(error)), error.status, error.retry_after)
        if isinstance(error, QstreamError):
            return type(error)(str(error))
        return ServiceError(self.scrub(f"{type(error).__name__}: {error}"))


class Pauses:
    """The growing waits between the tries of one request."""

    def __init__(self, transport: Transport, purpose: str) -> None:
        self._closed, self._purpose = transport.closed, purpose
        self._end = time.monotonic() + limits.PATIENCE_S
        self._pause = limits.FIRST_PAUSE_S

    def after(self, error: ServiceError) -> None:
        """Wait for the next try, or raise if there is to be none."""
        pause = max(self._pause, error.retry_after)
        self._pause = min(2 * self._pause, limits.LONGEST_PAUSE_S)
        if not error.transient or time.monotonic() + pause > self._end or self._closed.wait(pause):
            raise self.failure(error) from None

    def failure(self, error: ServiceError) -> ServiceError:
        if error.status in (401, 403):
            advice = "Check the API key, and that it may use this instance"
        elif error.transient:
            advice = "Check the network and IBM's status page, then try again"
        else:
            advice = "Check the instance and its workloads on IBM's platform"
        return ServiceError(f"Could not {self._purpose} at IBM Quantum: {error}. {advice}.", error.status)
