"""How the batch age is shared among the places where an event waits for others to join it.

A slow feed's event waits in its group, for its job, for each further round and for its commit. With three further
rounds the shares come to 0.7, which leaves the rest of the age for the work itself.
"""

GROUP_SHARE = 0.15
JOB_SHARE = 0.25
RETRY_SHARE = 0.07
COMMIT_SHARE = 0.09
MAX_COMMIT_WAIT_S = 1.0


def tick_for(age_s: float) -> float:
    """The seconds between checks of a waiting batch, at a batch age of `age_s`. Each check costs CPU time."""
    return min(max(age_s / 50, 0.02), 0.2)
