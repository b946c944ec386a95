"""Formats 1 and 2 end every frame in a checksum, leave its states unsorted, and count each context at full width."""


def has_plain_frames(version: int) -> bool:
    """Whether a folder of this format `version` has such frames."""
    return version < 3


def plain_context_bits(states: int, qubits: int) -> int:
    """The bits that those formats count for the contexts of so many `states` of so many `qubits`."""
    return states * (2 * 3**qubits - 1).bit_length()
