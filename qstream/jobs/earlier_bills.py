"""The bills in an earlier run's folder, for pricing another run."""

import json
import math
from collections import deque
from dataclasses import fields
from pathlib import Path

from qstream.errors import InputError
from qstream.jobs.accounts import bill_of
from qstream.jobs.tariff import REMEMBERED_BILLS, Bill
from qstream.legacy.bills import with_sizes
from qstream.quantum.backend import Backend
from qstream.settings import Settings
from qstream.storage.files import JOBS
from qstream.storage.job_log import JobRecord, exported_jobs


def starting_bills(settings: Settings) -> list[Bill]:
    """The bills of the probe or run that the `settings` start from, if it has any."""
    if not (settings.start_from and (settings.start_from / JOBS).exists()):
        return []
    return list(filter(None, map(bill_of, exported_jobs(settings.start_from)[1])))


def read_bills(run: Path, backend: Backend) -> list[Bill]:
    """The latest bills of a run on hardware, which may still be going on.

    Args:
        run: Its folder, or the `jobs.json` in that.
        backend: The backend to be priced. A job whose size was not recorded is taken to have run on it.

    Returns:
        At least one bill, oldest first.

    Raises:
        InputError: The folder holds no bill.
    """
    path = run if run.is_file() else run / "jobs.json"
    advice = "Name the --out folder of a run on ibm:"
    try:
        known = {field.name for field in fields(JobRecord)}
        listed = json.loads(path.read_text(encoding="utf-8-sig"))["jobs"]
        records = [JobRecord(**{key: item[key] for key in known & item.keys()}) for item in listed]
        bills = deque(filter(None, map(bill_of, with_sizes(records, path.parent, backend))), REMEMBERED_BILLS)
        if not all(
            0 < amount < math.inf for bill in bills for amount in (bill.rows, bill.shots, bill.shot_s, bill.seconds)
        ):
            raise ValueError("a job's size or bill is no positive number")
    except OSError as error:
        raise InputError(f"--bills {run}: cannot read {error.filename}: {error.strerror}. {advice}") from None
    except (ValueError, TypeError, LookupError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"--bills {run}: {path.name} is not as qstream wrote it ({error}). {advice}") from None
    if all(bill.overran for bill in bills):
        raise InputError(f"--bills {run}: none of its jobs has finished and been billed. {advice} that got further")
    return list(bills)
