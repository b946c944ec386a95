"""Error correction in the place of voting: parity states, about one shot per state, and soft decoding.

`Code`, `Channel`, `Shots`, `decode` and `Rates` know nothing of frames or contexts, and work on any states' values:

    rates, channel = Rates.of(faults), Channel(faults)  # faults[patch, pattern of wrong bits]
    code = Code.with_parity(8, len(values), rates.parity(len(values), shots=1))
    sent = np.concatenate([values, code.encode(values)])
    guess = decode(code, channel, Shots.of(np.arange(len(sent)), patch, outcomes))
"""

from qstream.readout.coded.code import Code
from qstream.readout.coded.decoder import compile_decoder, decode
from qstream.readout.coded.likelihood import Channel
from qstream.readout.coded.rate import Rates
from qstream.readout.coded.readout import CodedReadout
from qstream.readout.coded.shots import Shots

__all__ = ["Channel", "Code", "CodedReadout", "Rates", "Shots", "compile_decoder", "decode"]
