"""Run 50 simulated events on IBM Quantum, for at most 20 QPU seconds. THIS COSTS MONEY on a paid plan.

    python examples/ibm_with_budget.py RUN [DEVICE]

It uses your saved IBM account, or QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE. Run it again to resume.
"""

import logging
import sys

import qstream

logging.basicConfig(format="%(message)s")
logging.getLogger("qstream").setLevel(logging.INFO)  # says which instance is billed

device = sys.argv[2] if len(sys.argv) > 2 else "least-busy"
try:
    summary = qstream.run(
        "sim", selection="paper", events=50, backend=f"ibm:{device}", max_qpu_seconds=20, out=sys.argv[1]
    )
except qstream.QstreamError as error:
    sys.exit(f"Stopped: {error}")
print(f"{summary['events']['ok']} events in {summary['jobs']} jobs, billed {summary['qpu_seconds']:.1f} QPU seconds")
