"""Point IBM's client at the loopback server, shorten qstream's waits, and refuse every other address."""

import importlib.machinery
import ipaddress
import os
import sys
from pathlib import Path

URL_VARIABLE = "QSTREAM_TEST_IBM_URL"  # the guard acts while this is set
REFUSALS_VARIABLE = "QSTREAM_TEST_REFUSALS"

PATCHES = {
    "qiskit_ibm_runtime.api.client_parameters": {
        "default_runtime_url_resolver": lambda *_: os.environ[URL_VARIABLE] + "/api/v1"
    },
    "qstream.quantum.ibm.limits": {
        "SUBMISSION_WINDOW_S": 0.5,
        "SILENCE_S": 2.0,
        "PATIENCE_S": 8.0,
        "FIRST_PAUSE_S": 0.02,
        "LONGEST_PAUSE_S": 0.5,
        "LISTING_LAGS_S": (0.02, 0.05, 0.1),
        "USAGE_CHECK_S": 0.0,
    },
}


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def guard(event, arguments):
    """An audit hook: Python calls it before the lookup or the connection is made."""
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if URL_VARIABLE in os.environ and not is_loopback(host):
        with Path(os.environ[REFUSALS_VARIABLE]).open("a") as refusals:
            print(host, file=refusals)
        raise PermissionError(f"tests may reach only loopback, not {host}")


class PatchOnImport:
    """Lazily, so that workers still import no Qiskit."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name not in PATCHES:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def execute_and_patch(module):
            execute(module)
            vars(module).update(PATCHES[name])

        spec.loader.exec_module = execute_and_patch
        return spec


def confine_process():
    sys.addaudithook(guard)
    sys.meta_path.insert(0, PatchOnImport)
