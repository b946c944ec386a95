from qstream.events import limits
from tests.events.samples import joined, plain, random_events


def test_pieces_are_bounded_and_lose_nothing():
    batch = random_events(5000, most_hits=30, fewest_hits=0)
    assert [len(piece) for piece in limits.bounded(batch)] == [2000, 2000, 1000]
    pieces = list(limits.bounded(batch.slice(0, 100), hits=20))
    assert all(len(piece) == 1 or len(piece.x) <= 20 for piece in pieces)
    assert plain(joined(pieces)) == plain(batch.slice(0, 100))
