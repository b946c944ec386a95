"""Log in, pick the device, and know who pays."""

import logging
import os
from typing import Any

import qiskit_ibm_runtime
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.accounts import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.exceptions import IBMInputValueError

from qstream.errors import InputError, QstreamError
from qstream.quantum.ibm import limits
from qstream.quantum.ibm.transport import ServiceError, SingleTryAdapter, Transport

_HOW_TO_LOG_IN = (
    "Set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE, or save an account with QiskitRuntimeService.save_account"
)


class Account:
    """An IBM login. It hands out the library's private HTTP clients, as its public calls lack timeouts and limits."""

    def __init__(self, device_name: str, qubits: int) -> None:
        self.transport = Transport()
        self.unit_seconds: float | None = None  # the seconds per resource unit
        self.transport.secrets.add(os.environ.get("QISKIT_IBM_TOKEN", ""))
        self.service, self.backend = self.transport.call(
            "log in", lambda: self._log_in(device_name, qubits), limits.OPENING_S
        )
        self.client = self.backend._api_client
        # With no instance named, an earlier attempt of the run may have been given another.
        self.other_clients = [
            client for client in self.service._get_api_clients().values() if client is not self.client
        ]
        for client in (self.client, *self.other_clients):
            for scheme in ("http://", "https://"):
                client._session.mount(scheme, SingleTryAdapter())
        listing = self.transport.call("list the devices", self.client.list_backends)
        mock = any(item.get("class") == "mock" for item in listing if item["name"] == self.backend.name)
        self.simulated = mock or bool(getattr(self.backend.configuration(), "simulator", False))
        crn = self.backend._instance
        details = next((item for item in self.service.instances() if item["crn"] == crn), None)
        self.instance: str = f"{details['name']} ({details['plan']} plan, {crn})" if details else crn

    def require_time(self, seconds: float, consequence: str) -> None:
        """Raise an error that names the `consequence`, unless the instance's usage limit leaves these `seconds`.

        At the limit IBM's client only warns, and jobs then wait until the next period. An allocation only weighs the
        instance in the queue, so it stops nothing.
        """
        usage = self.transport.call("read the instance's usage", self.client.cloud_usage)
        for kind in ("limit", "allocation", "consumed"):
            if usage.get(f"usage_{kind}_seconds") and usage.get(f"usage_{kind}_ru"):
                self.unit_seconds = usage[f"usage_{kind}_seconds"] / usage[f"usage_{kind}_ru"]
                break
        stopped, spent = usage.get("usage_limit_reached"), ""
        units = seconds / (self.unit_seconds or limits.USUAL_UNIT_S)
        for key, name, needed in (("seconds", "s", seconds), ("ru", "resource units", units)):
            allowed, used = usage.get(f"usage_limit_{key}"), usage.get(f"usage_consumed_{key}") or 0
            if allowed and (used >= allowed or used + needed > allowed) and (stopped or needed):
                stopped, spent = True, spent or f" ({used:g} of {allowed:g} {name} used)"
        if stopped:
            raise QstreamError(
                f"The usage limit of the instance {self.instance} stops the run{spent}: {consequence}. "
                "Raise the limit on IBM's platform, or wait until it renews."
            )

    def _log_in(self, device_name: str, qubits: int) -> tuple[Any, Any]:
        try:
            service = qiskit_ibm_runtime.QiskitRuntimeService()
        except AccountNotFoundError:
            raise InputError(f"No IBM Quantum account was found. {_HOW_TO_LOG_IN}.") from None
        except (InvalidAccountError, IBMInputValueError) as error:
            cause = error.__cause__
            if cause is not None and getattr(cause, "status_code", None) not in (400, 401, 403):
                raise ServiceError(f"no answer ({type(cause).__name__})") from None
            reason = "the API token was not accepted" if cause else self.transport.scrub(error.message).rstrip(".")
            raise InputError(f"IBM Quantum refused the account: {reason}. {_HOW_TO_LOG_IN}.") from None
        self.transport.secrets.add(service.active_account()["token"])
        try:
            least_busy = device_name == "least-busy"
            backend = _least_busy(service, qubits) if least_busy else service.backend(device_name)
        except QiskitBackendNotFoundError:
            names = sorted(backend.name for backend in service.backends())
            if device_name in names:
                raise ServiceError(f"{device_name} did not answer") from None
            raise InputError(
                f"--backend ibm:{device_name} matches no working device of this account, "
                f"which has {', '.join(names) or 'none'}."
            ) from None
        backend.target  # noqa: B018  (fetched on first use, which must fall inside the time limit)
        return service, backend


def _least_busy(service: Any, qubits: int) -> Any:
    """The cheap device with the shortest queue. A state's cost is the pause between shots over the states per shot."""
    costs = {
        device.name: (getattr(device.configuration(), "default_rep_delay", None) or limits.USUAL_REP_DELAY_S)
        / (device.num_qubits // qubits)
        for device in service.backends(min_num_qubits=qubits)
        if not getattr(device.configuration(), "simulator", False)
    }
    ratios = {name: cost / min(costs.values()) for name, cost in sorted(costs.items())}
    cheap = [name for name, ratio in ratios.items() if ratio <= limits.MOST_COST_RATIO]
    others = ", ".join(f"{name} ({ratio:.0f} times)" for name, ratio in ratios.items() if name not in cheap)
    try:
        chosen = service.least_busy(min_num_qubits=qubits, filters=lambda device: device.name in cheap)
    except QiskitBackendNotFoundError:
        if not others:
            raise
        raise QstreamError(
            f"--backend ibm:least-busy finds none of {', '.join(cheap)} online, and a state costs more on {others}. "
            "Try again later, or name a device with --backend ibm:NAME."
        ) from None
    if others:
        logging.getLogger("qstream").info("least-busy chose %s. A state costs more on %s", chosen.name, others)
    return chosen
