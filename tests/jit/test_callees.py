import numpy as np
import pytest

from qstream.jit import kernel


@kernel
def halves(count):
    if count % 2:
        raise ValueError("odd", count)
    return np.full(2, count // 2)


@kernel
def quarter(count):
    return halves(halves(count)[0])[1]


def test_a_callee_needs_no_machine_code_of_its_own_and_python_can_still_call_it(tmp_path, monkeypatch):
    monkeypatch.setenv("QSTREAM_CACHE", str(tmp_path))
    assert quarter(12) == 3 and not halves.dispatcher.overloads
    with pytest.raises(ValueError, match="'odd', 5"):
        quarter(10)
    assert halves(10).tolist() == [5, 5]
