"""How a group's states are cut into blocks, and how that is written down."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qstream.errors import QstreamError
from qstream.readout.base import Contexts, Values
from qstream.readout.coded.code import VERSION, Code
from qstream.readout.coded.faults import flip_tables

LONGEST_BLOCK = 32_768  # data states; this bounds the decoder's memory, and longer blocks save hardly any parity


@dataclass(frozen=True)
class Block:
    """A code, and the places in the group of its states."""

    code: Code
    data: slice
    parity: slice

    @property
    def states(self) -> np.ndarray:
        return np.r_[self.data, self.parity]


def block_sizes(states: int) -> list[int]:
    """The fewest blocks for this many data states, as equal as can be."""
    count = math.ceil(states / LONGEST_BLOCK)
    return [(states + number) // count for number in range(count)]


def write_codes(codes: list[Code], shots: int) -> dict[str, Any]:
    """The plain JSON of `States.code`, for parity that is meant for `shots` shots."""
    blocks = [{"data": code.data, "parity_columns": code.parity_columns, "lift": code.lift} for code in codes]
    return {"version": VERSION, "shots": shots, "blocks": blocks}


def read_blocks(written: dict[str, Any], qubits: int, data: int, states: int) -> list[Block]:
    """The blocks of a group with `data` states in its frames and `states` in all."""
    if not states:  # A run stores a group's code with its first frame, and this group has none.
        return []
    if written.get("version") != VERSION:
        raise QstreamError(
            f"A group's parity states have code version {written.get('version')}, and this qstream reads version "
            f"{VERSION}. Resume with the qstream and the --readout that started the run."
        )
    blocks, data_end, parity_end = [], 0, data
    for code in (Code(qubits, **block) for block in written["blocks"]):
        blocks.append(Block(code, slice(data_end, data_end + code.data), slice(parity_end, parity_end + code.parity)))
        data_end, parity_end = data_end + code.data, parity_end + code.parity
    if (data_end, parity_end) != (data, states):
        raise QstreamError(
            f"A group's code is for {data_end} states and {parity_end} with parity, but it has {data} and {states}. "
            "The run's journal is damaged: start again in a new folder."
        )
    return blocks


def to_flips(values: Values, context: Contexts, qubits: int) -> Values:
    """Turn values into the flips that the code protects; see `flip_tables`. The arguments broadcast."""
    return flip_tables(qubits)[0].take((context >= 3**qubits) << qubits | values)


def to_values(flips: Values, context: Contexts, qubits: int) -> Values:
    """The inverse of `to_flips`."""
    return flip_tables(qubits)[1].take((context >= 3**qubits) << qubits | flips)
