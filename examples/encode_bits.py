"""Encode one frame of bits in 8-qubit states, and decode it again."""

import numpy as np

import qstream

bits = np.random.default_rng(0).integers(2, size=3280)

selection = qstream.encode_bits(bits, qubits=8, effort="balanced")
right = qstream.decode_bits(selection) == bits
print(f"{right.sum()} of {len(bits)} bits right, in {len(selection)} states")
print(f"The first: s={selection.s[0]}, z={selection.z[0]}, alpha={selection.alpha[0]}, beta={selection.beta[0]}")

# With too few states some bits are lost, and the selection says so.
small = qstream.encode_bits(bits, max_states=156)
print(f"{small.accuracy:.1%} of the bits right, in {len(small)} states")
