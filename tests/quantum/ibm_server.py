"""A stand-in for IBM Quantum on loopback, for the real client. It executes what is submitted, and can misbehave.

with IbmServer(tmp_path) as server:
    server.fail("submit", "502 after")
    subprocess.run(["qstream", ..., "--backend", "ibm:ibm_fez"], env=server.env)  # or server.attach(monkeypatch)
    assert len(server.jobs) == 1
"""

import base64
import json
import math
import os
import re
import sys
import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from qiskit_ibm_runtime import fake_provider

from tests.quantum.ibm_executor import execute
from tests.quantum.loopback import confinement

TOKEN = "made-up-key-for-the-loopback-server"
CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/account:instance::"
SNAPSHOTS = {"ibm_fez": "FakeFez", "ibm_hanoi": "FakeHanoiV2", "ibm_cairo": "FakeCairoV2", "ibm_miami": "FakeMiami"}
QUEUE_LENGTHS = {"ibm_fez": 9, "ibm_hanoi": 2, "ibm_cairo": 5, "ibm_miami": 0}
TIMES = {"created": "2026-09-12T10:00:00Z", "running": "2026-09-12T10:00:05Z", "finished": "2026-09-12T10:00:15Z"}

ROUTES = {
    "login": "POST /identity/token",
    "instances": "POST /v3/resources/search",
    "plan": "GET /catalog/.*",
    "devices": "GET /backends",
    "device": "GET /backends/(.*)/(configuration|properties|status)",
    "usage": "GET /instances/usage",
    "open_batch": "POST /sessions",
    "batch": "GET /sessions/(.*)",
    "close_batch": "PATCH /sessions/(.*)",
    "submit": "POST /jobs",
    "list": "GET /jobs",
    "status": "GET /jobs/([^/]*)",
    "results": "GET /jobs/(.*)/results",
    "metrics": "GET /jobs/(.*)/metrics",
    "cancel": "POST /jobs/(.*)/cancel",
}


@cache
def snapshot(name):
    return getattr(fake_provider, SNAPSHOTS[name])()


@cache
def add_guard():
    sys.addaudithook(confinement.guard)


@dataclass(frozen=True)
class Charges:
    """How the service bills."""

    job_s: float = 2.0  # for each sub-job
    row_s: float = 0.0
    slowdown: float = 1.0  # of shots
    sub_job_shots: float = math.inf  # the most executions in a sub-job
    whole_seconds: bool = False

    def seconds(self, rows, shots, rep_delay=None):
        shot_s = self.slowdown * ((250e-6 if rep_delay is None else rep_delay) + 3e-6)
        sub_jobs = max(math.ceil(rows * shots / self.sub_job_shots), 1)
        seconds = sub_jobs * self.job_s + rows * (self.row_s + shots * shot_s)
        return math.ceil(seconds) if self.whole_seconds else seconds


@dataclass
class StoredJob:
    id: str
    request: dict  # as posted: tags, cost (the most seconds allowed), session_id, backend, params
    fate: str
    status: str = "Queued"  # Running, Completed, Failed or Cancelled
    reason: str | None = None
    reason_code: int | None = None
    seconds: float = 0.0
    result: dict | None = None
    listed: bool = True
    billed_at: float = 0.0

    @property
    def tag(self):
        return self.request["tags"][0]

    def describe(self):
        state = {"status": self.status, "reason": self.reason, "reason_code": self.reason_code}
        shown = {key: self.request.get(key) for key in ("backend", "tags", "session_id")}
        return {"id": self.id, "program": {"id": self.request["program_id"]}, "state": state, **shown}


class IbmServer:
    def __init__(self, folder):
        self.jobs = []  # every StoredJob, oldest first
        self.batches = {}
        self.requests = []  # route names
        self.hold = False  # while set, jobs stay queued
        self.fates = deque()  # of the next jobs: "failed", "cancelled", "empty" or "slow" (takes 1.8 times as long)
        self.token = TOKEN
        self.charges = Charges()
        self.bill_delay = 0.0  # seconds after a job's end
        self.units = {"seconds": 1}  # in which usage is told, each with the seconds in one: also "ru"
        self.usage_details = False  # whether a bill in resource units has the seconds in its details
        self.most_rows = math.inf  # A larger job fails for its size.
        self.devices = {name: {} for name in SNAPSHOTS if name != "ibm_miami"}  # with what their listing adds
        self.allocation = None  # seconds
        self.usage_limit = 600  # seconds, or None
        self.left_out = set()  # of the configuration
        self.usage_pending = False
        self.allow_batches = True
        self.page_size = 20
        self.overcount = 0
        self.listing_lag = False  # while set, new jobs are not listed
        self.noise = 1.0  # times the calibrated errors
        self.scrambled = set()  # qubits that read at random
        self.dead_qubits = set()  # as the calibration tells from now on
        self.folder = Path(folder) / "ibm-home"
        self.folder.mkdir(parents=True, exist_ok=True)
        self._faults = defaultdict(deque)
        self._lock = threading.RLock()
        self._stopping = threading.Event()
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._http.service = self
        self.url = f"http://127.0.0.1:{self._http.server_port}"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        threading.Thread(target=self._work, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._http.shutdown()
        self._http.server_close()

    @property
    def variables(self):
        return {
            "HOME": str(self.folder),
            "QISKIT_IBM_TOKEN": TOKEN,
            "QISKIT_IBM_INSTANCE": CRN,
            "QISKIT_IBM_CHANNEL": "ibm_quantum_platform",
            "GLOBAL_CATALOG_URL": self.url + "/catalog",
            confinement.REFUSALS_VARIABLE: str(self.folder / "refusals"),
            **dict.fromkeys(["QISKIT_IBM_URL", "IAM_URL", "GLOBAL_SEARCH_URL", confinement.URL_VARIABLE], self.url),
            **dict.fromkeys(["NO_PROXY", "no_proxy"], "*"),
        }

    @property
    def env(self):
        """The whole environment for a subprocess that reaches this server and nothing beyond loopback."""
        path = [str(Path(confinement.__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
        return {**os.environ, **self.variables, "PYTHONPATH": os.pathsep.join(path)}

    def attach(self, monkeypatch):
        """The same for this process, until the test ends."""
        for name, value in self.variables.items():
            monkeypatch.setenv(name, value)
        add_guard()
        saved = str(self.folder / ".qiskit" / "qiskit-ibm.json")
        monkeypatch.setattr("qiskit_ibm_runtime.accounts.management._DEFAULT_ACCOUNT_CONFIG_JSON_FILE", saved)
        for module, values in confinement.PATCHES.items():
            for name, value in values.items():
                monkeypatch.setattr(f"{module}.{name}", value)

    @property
    def refusals(self):
        """The hosts that the guard kept the client from."""
        path = self.folder / "refusals"
        return path.read_text().split() if path.exists() else []

    @property
    def billed_seconds(self):
        return sum(job.seconds for job in self.jobs)

    @property
    def wasted_seconds(self):
        return sum(job.seconds for job in self.jobs if job.status != "Completed")

    def fail(self, route, fault, times=1):
        """Spoil the next requests of a route with an HTTP status, "drop", "hang" or "garble".

        With " after" appended, as in "502 after", the request takes effect first.
        """
        assert route in ROUTES
        self._faults[route].extend([str(fault)] * times)

    def heal(self):
        self._faults.clear()

    def add_twin(self, job):
        """Store a job a second time, as a repeated POST would."""
        with self._lock:
            self.jobs.append(StoredJob(f"job{len(self.jobs):05}", job.request, "done"))
            return self.jobs[-1]

    def expire_batches(self):
        with self._lock:
            for batch in self.batches.values():
                batch.update(state="closed", accepting_jobs=False)
            for job in self.jobs:
                if job.status == "Queued" and job.request.get("session_id"):
                    job.status, job.reason = "Failed", "Session has been closed"

    def answer(self, method, url, headers, body):
        """The (status, reply) to send, or None to drop the connection."""
        parts = urlsplit(url)
        line = f"{method} {parts.path.removeprefix('/api/v1')}"
        route, match = next((name, m) for name, pattern in ROUTES.items() if (m := re.fullmatch(pattern, line)))
        with self._lock:
            self.requests.append(route)
            fault, _, after = (self._faults[route].popleft() if self._faults[route] else "").partition(" ")
            if not fault or after:
                sent = (
                    parse_qs(body.decode() or parts.query) if route in ("login", "list") else json.loads(body or "{}")
                )
                try:
                    reply = getattr(self, f"_{route}")(sent, *match.groups())
                except LookupError:
                    reply = 404, {"errors": [{"message": "not found"}]}
        if fault == "hang":
            self._stopping.wait()
        if fault in ("hang", "drop"):
            return None
        if fault == "garble":
            return 200, b"<html>"
        if fault:  # as careless as a proxy can be
            return int(fault), {"errors": [{"message": f"trouble with {headers.get('Authorization')} of {TOKEN}"}]}
        return reply

    def _work(self):
        while not self._stopping.wait(0.01):
            with self._lock:
                job = next((job for job in self.jobs if job.status == "Queued"), None)
                if job is None or self.hold or self._limit_reached():
                    continue
                job.status = "Running"
            changes = self._run(job)
            with self._lock:
                if job.status == "Running":
                    vars(job).update(changes, billed_at=time.monotonic() + self.bill_delay)

    def _limit_reached(self):
        return self.usage_limit is not None and self.billed_seconds >= self.usage_limit

    def _run(self, job):
        if job.fate in ("failed", "cancelled"):
            return {"status": job.fate.capitalize(), "reason": f"{job.fate} by the test"}
        target, seed = snapshot(job.request["backend"]).target, int(job.id[3:])
        params = job.request["params"]
        try:
            result, rows = execute(params, target, noise=self.noise, scrambled=self.scrambled, seed=seed)
        except Exception as error:
            return {"status": "Failed", "reason": f"invalid job: {error!r}"}
        if rows > self.most_rows:
            return {"status": "Failed", "reason": "The job exceeds the system limit.", "reason_code": 1520}
        seconds = self.charges.seconds(rows, params["quantum_program"]["shots"], params["options"].get("rep_delay"))
        seconds *= 1.8 if job.fate == "slow" else 1
        if seconds > (allowed := job.request.get("cost", seconds)):
            return {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305, "seconds": allowed}
        return {"status": "Completed", "seconds": seconds, "result": None if job.fate == "empty" else result}

    def _job(self, job_id):
        return {job.id: job for job in self.jobs}[job_id]

    def _login(self, form):
        if form.get("apikey") != [self.token]:
            return 400, {"errorCode": "BXNIM0415E", "errorMessage": "Provided API key could not be found."}
        claims = [{"alg": "none"}, {"iat": int(time.time()), "exp": int(time.time()) + 3600}]
        encoded = [base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in claims]
        return 200, {"access_token": ".".join([*encoded, ""])}

    def _instances(self, _):
        item = {"crn": CRN, "name": "telescope", "tags": [], "service_plan_unique_id": "plan"}
        return 200, {"items": [{**item, "doc": {"extensions": {"backends": list(self.devices)}}}]}

    def _plan(self, _):
        return 200, {"overview_ui": {"en": {"display_name": "Standard"}}, "metadata": {"pricing": {"type": "paygo"}}}

    def _devices(self, _):
        online = {"status": {"name": "online"}}
        facts = {
            n: {"qubits": snapshot(n).configuration().n_qubits, "queue_length": QUEUE_LENGTHS[n]} for n in self.devices
        }
        return 200, {
            "devices": [{"name": name, **facts[name], **online, **more} for name, more in self.devices.items()]
        }

    def _device(self, _, name, part):
        if part == "status":
            return 200, {"state": True, "status": "active"}
        chip = snapshot(name)
        file = chip.conf_filename if part == "configuration" else chip.props_filename
        document = json.loads((Path(chip.dirname) / file).read_text())
        for qubit in self.dead_qubits if part == "properties" else ():
            next(item for item in document["qubits"][qubit] if item["name"] == "readout_error")["value"] = 1
        return 200, {key: value for key, value in document.items() if key not in self.left_out} | {"backend_name": name}

    def _usage(self, _):
        amounts = {"consumed": self.billed_seconds, "limit": self.usage_limit, "allocation": self.allocation}
        usage = {
            f"usage_{kind}_{unit}": seconds / worth
            for kind, seconds in amounts.items()
            for unit, worth in self.units.items()
            if seconds is not None
        }
        return 200, {**usage, "usage_limit_reached": self._limit_reached()}

    def _open_batch(self, request):
        if not self.allow_batches:
            return 400, {"errors": [{"code": 1352, "message": "This plan allows no batches."}]}
        batch = {"id": f"batch{len(self.batches)}", "backend_name": request["backend"], "mode": request["mode"]}
        self.batches[batch["id"]] = {**batch, "state": "active", "accepting_jobs": True}
        return self._batch(request, batch["id"])

    def _batch(self, _, batch_id):
        return 200, self.batches[batch_id]

    def _close_batch(self, request, batch_id):
        self.batches[batch_id].update(request)
        return 204, None

    def _submit(self, request):
        if "session_id" in request and not self.batches[request["session_id"]]["accepting_jobs"]:
            return 409, {"errors": [{"code": 1217, "message": "Session has been closed."}]}
        fate = self.fates.popleft() if self.fates else "done"
        self.jobs.append(StoredJob(f"job{len(self.jobs):05}", request, fate, listed=not self.listing_lag))
        return 200, {"id": self.jobs[-1].id, "backend": request["backend"]}

    def _list(self, query):
        tags = set(query.get("tags", ()))
        found = [job for job in reversed(self.jobs) if job.listed and tags <= set(job.request["tags"])]
        page = found[int(query.get("offset", [0])[0]) :][: min(int(query.get("limit", [20])[0]), self.page_size)]
        return 200, {"jobs": [job.describe() for job in page], "count": len(found) + self.overcount}

    def _status(self, _, job_id):
        return 200, self._job(job_id).describe()

    def _results(self, _, job_id):
        return 200, self._job(job_id).result

    def _metrics(self, _, job_id):
        job = self._job(job_id)
        pending = self.usage_pending or job.status in ("Queued", "Running") or time.monotonic() < job.billed_at
        fields = {"seconds": "qpu_charge_time_seconds", "ru": "value"}
        usage = {fields[unit]: job.seconds / worth for unit, worth in self.units.items()}
        if self.usage_details:
            usage["details"] = [{"value": usage["value"], "unit": "resource_units", "metric": {"value": job.seconds}}]
        return 200, {"usage": {"status": "pending" if pending else "complete", **usage}, "timestamps": TIMES}

    def _cancel(self, _, job_id):
        job = self._job(job_id)
        if job.status not in ("Queued", "Running"):
            return 409, {"errors": [{"message": "The job has ended."}]}
        job.status = "Cancelled"
        return 204, None


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        length = int(self.headers.get("Content-Length", 0))
        with suppress(ConnectionError):  # the client may be killed at any moment
            body = self.rfile.read(length)
            answer = len(body) == length and self.server.service.answer(self.command, self.path, self.headers, body)
            if not answer:
                return
            status, reply = answer
            content = b"" if reply is None else reply if isinstance(reply, bytes) else json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = do_PATCH = respond

    def log_message(self, *_):
        pass
