"""`--select`."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.errors import InputError
from qstream.events.batch import STATUS_NAMES
from qstream.events.evaluation import check_columns
from qstream.events.selection import Cuts
from qstream.expression import parse
from qstream.settings import Settings
from tests.payload.samples import batch_of

KEPT = {
    "energy": [10.0, None, float("nan"), 300.0],
    "id": [2**60 + 1, 2**60, 3, None],
    "share": pa.array([0.1, 0.2, 0.3, 0.4], pa.float32()),
    "kind": ["nu", "mu", None, "nu"],
    "other kind": ["nu", "nu", "nu", "mu"],
    "passed": [True, False, None, True],
    "mixed": ["1", "x", "3.5", None],
}
EVENTS = [
    [(0, 0, 0, 0.1, 5)] * 10,
    [(0, 0, 0, 1, 5), (0, 0, 1, 1, 105)],
    [(0, 0, floor % 3, 2, floor) for floor in range(7)],
    [(0, 0, 0, 4, -3)],
]
HITS = replace(batch_of(EVENTS), extra=pa.table(KEPT))


def outcome(expression):
    return "".join(STATUS_NAMES[status][0] for status in Cuts(expression=expression).apply(HITS).status)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("n_sensors >= 2", "foof"),
        ("n_hits == 10 and charge >= 1", "offf"),
        ("6 <= duration < 100", "ffof"),
        ("energy > 100 OR n_sensors == 3", "ffoo"),
        ("not energy > 100", "offf"),
        ("not (energy > 100 and n_hits == 2)", "ofoo"),
        (f"id == {2**60 + 1}", "offf"),
        ("share == 0.1", "offf"),
        ("kind == 'nu' and passed", "offo"),
        ("kind != `other kind`", "fofo"),
        ('kind not in ["mu", "tau"]', "offo"),
        ("passed == false or abs(-charge) / n_hits in (4,)", "fofo"),
        ("log10(energy) > 2 - 1 - 0.5 and cos(0) == 1", "offo"),
        ("0 / (n_hits - 1) == 0", "ooof"),
        ("mixed > 2", "frof"),
        ("absent > 0 or true", "oooo"),
    ],
)
def test_which_events_pass(expression, expected):
    assert outcome(expression) == expected


NUMBERS = st.recursive(
    st.sampled_from(["n_hits", "n_sensors", "duration", "2", "3.5", "1e1"]),
    lambda inner: st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner) | inner.map("-({})".format),
    max_leaves=4,
)
CONDITIONS = st.recursive(
    st.builds("{} {} {}".format, NUMBERS, st.sampled_from(["<", "<=", "==", "!=", ">", ">=", "< 7 <"]), NUMBERS),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds(str.format, st.sampled_from(["not {}", "({})"]), inner)
    ),
    max_leaves=5,
)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(CONDITIONS)
def test_precedence_is_pythons(expression):
    facts = [
        dict(zip(("n_hits", "n_sensors", "duration"), row)) for row in ((10, 1, 0), (2, 2, 100), (7, 3, 6), (1, 1, 0))
    ]
    assert outcome(expression) == "".join("o" if eval(expression, own) else "f" for own in facts)


@pytest.mark.parametrize(
    ("expression", "place", "cause"),
    [
        ("", 1, "found the end"),
        ("n_hits >", 9, "found the end"),
        ("n_hits = 3", 8, "write '=='"),
        ("n_hits > 3 && charge > 1", 12, "write 'and'"),
        ("(n_hits > 3", 12, "expected ')'"),
        ("n_hits > 3 charge", 12, "found 'charge'"),
        ("n_hits > 3 and charge", 16, "a number, where a condition"),
        ("n_hits > 'many'", 10, "text, where a number"),
        ("kind == 'nu", 9, "never closed"),
        ("n_sensor > 3", 1, "Did you mean n_sensors?"),
        ("n_hits > 3 and true_energy > 1", 16, "add --keep truth"),
        ("len(kind) > 1", 1, "no function len"),
        ("(" * 99, 42, "nested"),
    ],
)
def test_a_bad_expression_is_refused_with_its_place(expression, place, cause):
    with pytest.raises(InputError) as refusal:
        Settings.of({"select": expression, "keep": "kind=sim_type"}).check_together()
    message = str(refusal.value)
    assert f"at character {place} of" in message and cause in message
    assert f"{expression[: place - 1][-5:]}<HERE>{expression[place - 1 :][:5]}" in message


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(
        st.sampled_from(
            [
                *KEPT,
                *[
                    "(",
                    ")",
                    ",",
                    "-",
                    "*",
                    "==",
                    "<",
                    "in",
                    "not",
                    "and",
                    "or",
                    "abs",
                    "true",
                    "'a'",
                    "1",
                    "9e999",
                    "n_hits",
                ],
                "9" * 20,
            ]
        )
    )
)
def test_any_words_are_refused_or_have_a_value(words):
    try:
        parse(text := " ".join(words))
    except InputError:
        return
    assert len(outcome(text)) == len(HITS)


def test_a_replay_checks_the_columns_first():
    check_columns("energy > 1 and mixed > 1 and n_hits > 1", [HITS])
    for expression, cause in (("kind > 3", "its type in the input is string"), ("weight > 3", "has no weight")):
        with pytest.raises(InputError, match=cause):
            check_columns(expression, [HITS])


def test_events_without_hits_keep_their_status():
    events = Cuts(expression="duration > 0").apply(batch_of([[], EVENTS[1], [(np.nan, 0, 0, 1, 0)], []]), pulses=True)
    assert [STATUS_NAMES[status] for status in events.status] == ["empty", "ok", "rejected", "empty"]
