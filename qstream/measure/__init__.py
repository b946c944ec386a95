"""States to bits: parity, the rounds of measurements, and their decoding."""
