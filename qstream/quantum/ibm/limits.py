"""The service's documented limits, and how long qstream waits for it. Times are in seconds."""

EXECUTIONS_PER_JOB = 10_000_000
ANGLES_PER_JOB = 12_000_000  # 96 MB in memory and some 6 MB as sent; uploads beyond some 30 MB are reported to fail
# IBM gives these limits both "per circuit" and "per job", so a whole job keeps to them.
GATES_PER_JOB = {"rz": 30_000_000, "sx": 20_000_000, "two-qubit": 5_000_000}
INSTRUCTIONS_PER_QUBIT = 26_800_000  # the most instructions of the control system per qubit in a job
INSTRUCTIONS_PER_START = 50  # for setting a qubit to 0 at the start of a row
# For each instruction: the limit that it counts against, and the control instructions that it takes on each qubit.
GATE_KINDS = {
    **dict.fromkeys(("rz", "u1"), ("rz", 1)),
    **dict.fromkeys(("sx", "x", "u2", "u3"), ("sx", 2)),
    **dict.fromkeys(("cz", "cx", "ecr"), ("two-qubit", 5)),
    "delay": ("", 1),
    "measure": ("", 10),
}
TOO_LARGE_CODES = (1520, 5302)  # The job has too many executions, or its result is too large.
SUBMISSIONS_PER_WINDOW = 5
SUBMISSION_WINDOW_S = 60.0
JOBS_IN_FLIGHT = 3
LONGEST_JOB_S = 10_800
MOST_COST_RATIO = 2.0  # `least-busy` skips a chip if a state costs more than this many times the cheapest chip's.
USUAL_REP_DELAY_S = 250e-6
USUAL_UNIT_S = 60.0  # the seconds per resource unit: users report that a limit of 600 s equals 10 units

SILENCE_S = 30.0  # how long one connection may stay silent
# Each such number of bytes uploaded adds SILENCE_S, since giving up early risks a duplicate job.
BYTES_PER_SILENCE = 2_000_000
OPENING_S = 60.0  # for logging in and reading the calibration, once
CALL_S = 300.0  # for one try of anything else, however slowly its bytes trickle
CLOSING_S = 5.0
PATIENCE_S = 150.0  # for all tries of a request together
FIRST_PAUSE_S = 0.5  # the first pause between tries, which then doubles
LONGEST_PAUSE_S = 20.0
LISTING_LAGS_S = (1.0, 4.0, 10.0)  # a job just stored, or a result just made, may take a moment to show
USAGE_CHECK_S = 30.0
