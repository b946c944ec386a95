"""What reading a single bit costs, with and without the contexts: python benchmarks/encoder_random_access.py"""

import numpy as np

from qstream.codec import encode_bits
from qstream.codec.random_access import blind_success_rate, voters

if __name__ == "__main__":
    selection = encode_bits(np.random.default_rng(0).integers(2, size=3280))
    needed = [len(voters(selection.context, bit, 8)) for bit in range(selection.length)]
    print(f"{len(selection)} states; a bit has {np.median(needed):.0f} voters ({min(needed)} to {max(needed)})")
    print("copies of each state, bits right from all outcomes, bits right when the states are told apart")
    for copies in (2, 10, 20, 30, 100, 1000, 10_000):
        rates = (blind_success_rate(selection, copies, told_apart=told_apart) for told_apart in (False, True))
        print(f"{copies:6}", *(f"{rate:7.1%}" for rate in rates))
