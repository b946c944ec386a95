"""The readers' warnings: one sentence for each concern and input, however many rows it covers."""

from enum import Enum
from typing import SupportsInt

from qstream.formats.text.blocks import printable
from qstream.notices import Notices

_INPUTS_LISTED = 4  # for each concern, so that one fault in a thousand files does not hide the others
_MOST_SOURCES = 1_000


class Concern(Enum):
    """Each value is the sentence, with the count as `n` and the first case as `case`."""

    UNUSED_COLUMN = (
        "{n} hit(s) count 1 photoelectron each, and the numbers in {case} are not used. "
        "If one is the charge, add --column charge=NAME; if none is, add --column charge="
    )
    NO_CHARGES = (
        "{n} hit(s) are in events whose charges are all 0, as before a charge calibration, and count 1 photoelectron "
        "each. To count every hit as 1, add --column charge="
    )
    NEGATIVE_CHARGE = (
        "{n} hit(s) have a slightly negative charge, such as {case}, which is taken as 0. "
        "To count every hit as 1 instead, add --column charge="
    )
    SATURATED = (
        "{n} hit(s) have the saturation mark as their charge, which is taken as {case} photoelectrons. "
        "To count every hit as 1 instead, add --column charge="
    )
    COARSE_TIME = (
        "{n} hit(s) have times stored as {case}, which cannot resolve a nanosecond at their size. "
        "Write them as 64-bit numbers, or name a finer column with --column time=NAME"
    )
    NO_TRIGGER_MARK = (
        "no column marks the triggered hits, so all {n} are kept. "
        "Name it with --column triggered=NAME, or use --hits all"
    )
    UNKNOWN_LABEL = (
        "{n} event(s) have a label that is neither track nor cascade, such as {case}, and are kept without one. "
        "To ignore the labels, add --column label="
    )
    UNKNOWN_CURRENT = (
        "{n} row(s) have {case}, and get no label. The other labels are right only if its codes are qstream's: "
        "1 CC and 2 NC for --column interaction=NAME, and 1 or 2 CC and 0 or 3 NC for --column is_cc=NAME. "
        "For other codes, add a column label with track or cascade, or ignore the truth with --column pid="
    )
    NO_CURRENT = (
        "{n} row(s) name a neutrino, but nothing says whether it interacted by CC or NC, so they get no label. "
        "Name that column with --column interaction=NAME (1 CC, 2 NC) or --column is_cc=NAME, or add --column pid="
    )
    NO_PARTICLE = (
        "{n} row(s) have a current, but no column names the particle, so they get no label. "
        "Name the column of PDG codes with --column pid=NAME, or ignore the truth with --column pid="
    )
    TRUTH_WITHOUT_IDS = (
        "its table {case} has no event ids, so the events get no truth from it. "
        "Give it a column of ids with the name that the hits' column has"
    )
    TRUTH_UNUSED = (
        "no column is known as its truth, so the events get no label, but {case} may hold it. Name labels (track or "
        "cascade) with --column label=NAME, or PDG codes with --column pid=NAME. If there is none, add --column label="
    )
    IDS_UNUSED = (
        "no column is known as the event's id, so {n} event(s) are numbered by their positions. "
        "If {case} holds the ids, add --column event_id={case}; if not, add --column event_id="
    )
    IDS_IN_NAMES = (
        "{n} event(s) are numbered by their positions, though {case} may give an id. "
        "To keep it, write it beside the hits as event_id; if it is none, add --column event_id="
    )
    UNSET = (
        "{n} hit(s) have {case} exactly, unlike the others, and were read as they are. "
        "If that stands for a missing value, or the file's writer stopped early, write the file again without them"
    )
    HITS_REPEAT = (
        "in {n} event(s), such as {case}, every hit is there twice or more, and they were added up. "
        "If the rows were written more than once, write the table again without the repeats"
    )
    FILLED_WITH_COPIES = (
        "its lists have one length, and {n} event(s) end with a copy of an earlier hit, which was added to it. "
        "If that is padding, give each event's number of hits with --column n_hits=NAME, or write it without"
    )
    EVENTS_REPEAT = (
        "some of its events have the same id and hits as others in {case}, and both were read. If they were written "
        "or sent twice, run again on an input that has each of them once; if not, add --same-id separate"
    )
    CURRENT_IN_DOUBT = (
        "the current of {n} row(s) is 2 and that of others is 1, and both were read as CC. "
        "If 2 means NC, add --column interaction=NAME with that column's name"
    )
    UNKNOWN_PARTICLE = (
        "{n} row(s) have a particle that is no known PDG code, such as {case}, so their labels are in doubt. "
        "Write it as a plain integer, such as 14 for a muon neutrino, or ignore the truth with --column pid="
    )
    UNMATCHED_TRUTH = (
        "{n} event(s) with hits are not in the truth table, and {case} of its events have no hits. If the two tables "
        "name their events differently, give the columns one name and type; if not, nothing needs doing"
    )
    PADDING = (
        "{n} event(s) have hits that look like padding, at the time {case}, and these were read as hits. "
        "To leave them out, add --padding={case}"
    )
    LONGER_THAN_COUNTED = (
        "the lists of {n} event(s) are longer than {case} says, and all their entries were read as hits. "
        "If the rest is padding, add --column n_hits={case}; if not, add --column n_hits="
    )
    MASKED = "{n} hit(s) were left out as padding, since {case}"
    MASK_IN_DOUBT = (
        "the column {case} is set for {n} hit(s) and not for others, and all were read. If it marks the real hits, add "
        "--column valid={case}; if it marks padding, add --column masked={case}; if neither, add --column mask="
    )
    COPY = "it is a copy of {case}, so its events are there twice. Leave one out, or confirm with --same-id separate"
    PARTS_REPEAT = (
        "the hits of {n} part(s) are in other parts too, and were added up: {case}. "
        "If the dataset was written twice, write it again into an empty folder, or give only one set of parts"
    )
    PARTS_UNLISTED = (
        "its _metadata does not list {n} part(s), which were read all the same: {case}. "
        "If they are left from an earlier write, remove them; if they belong to it, remove _metadata"
    )
    PARTS_LOST = "its _metadata lists {n} part(s) that are not there: {case}. Fetch them, or remove _metadata"
    TABLES_JOINED = (
        "{n} event id(s) are in several of the tables {case}, and were joined. "
        "If each table counts its own events, read one --table at a time; if not, confirm with --same-id join"
    )
    RIVAL_TRUTH = (
        "the truth table calls {n} event id(s) both track and cascade, and these get no label. "
        "If another column tells them apart, name it with --column run=NAME"
    )
    NO_TRUTH = (
        "--keep truth found no energy, direction, particle or weight for some or all of its events. "
        "To keep other values, name them from among {case}"
    )
    TRUTH_ASSUMED = (
        "--keep took {case} as the simulation's truth, in GeV and in radians towards where the particle came from. "
        "If that is not what they hold, keep them by their own names instead"
    )
    UNDECODED = "{n} kept value(s) have letters that are not UTF-8, such as {case}. Name the code page with --encoding"
    NOT_KEPT = "{case}. The value is empty for these {n} event(s)"
    AT_ORIGIN = (
        "{n} event(s) have all their hits at (0, 0, 0), which is taken as a sensor's position. "
        "If they are not calibrated, add --geometry FILE"
    )
    UNKNOWN_SENSOR = (
        "{n} hit(s) are on sensors that the geometry does not have, and their events are rejected ({case}). "
        "If it numbers its sensors in another way, the other hits are misplaced too: check --geometry"
    )
    OTHER_DETECTOR = (
        "{n} event(s) are from {case}, so positions and time offsets may be wrong. "
        "Give the --geometry of their own detector and run"
    )
    OTHER_NUMBERING = "{n} event(s) were rejected, and the others may be misplaced: {case}"
    NO_HITS = (
        "none of its {n} event(s) has a hit{case}, so all are stored as empty. "
        "If it should have hits, write it again with them"
    )
    NO_EVENTS = "it holds 0 events. If it should have some, write it again; if not, leave it out of the paths"
    MAYBE_CUT = (
        "{n} {case}, so the file may be cut short. It was read as it stands. "
        "Fetch it again, or if it is whole, end it properly (no flag is needed)"
    )
    IDS_RESTART = (
        "the event ids start again, and {n} id(s) that come more than once were read as separate events each time. "
        "Confirm with --same-id separate, or join them with --same-id join"
    )
    IDS_JOINED = (
        "the rows of {n} event id(s) lie {case}, and were joined into one event for each id. "
        "Confirm with --same-id join, or keep them apart with --same-id separate"
    )
    KEY_IN_DOUBT = (
        "{case} changes within {n} event(s), and is not taken as a part of their key. "
        "If it tells events apart, add --column subevent=NAME; if not, add --column subevent="
    )
    IDS_STREAMED = (
        "{n} event id(s) came again after other rows, and were read as new events, since a stream cannot be sorted. "
        "To join them, pass the whole table; to confirm, add --same-id separate"
    )
    IDS_IN_OTHER_FILES = (
        "{n} of its event id(s) are also in another file, and were read as separate events. If the files are parts "
        "of one table, use qstream replay with --same-id join; if not, add --same-id separate"
    )
    SKIPPED = (
        "the search passed over {n} file(s) that look like events, because of their names or their folders': {case}. "
        "To read them, rename them or give them as paths"
    )
    ARCHIVES = "{n} archive(s) of states were passed over: {case}. To measure one, give its folder as the only path"
    LINK_UPWARDS = "{n} link(s) to a folder above were not followed, such as {case}. To read one, give it as a path"


Counts = dict[Concern, tuple[int, str]]  # The count and the first case of each concern.


class Concerns:
    """The counts of one pass over one input. A later pass replaces its sentences, and so never counts twice.

    Args:
        notices: Receives the sentences.
        place: What they call the input.
    """

    def __init__(self, notices: Notices, place: str) -> None:
        self._notices, self._place = notices, printable(place)
        self._counts: Counts = {}
        self._cases: dict[Concern, str] = {}
        self._changed: dict[Concern, None] = {}
        self.nonzero: set[str] = set()  # The roles that have had another value than 0 so far.

    def add(self, concern: Concern, count: SupportsInt, case: str = "") -> None:
        """Add `count` to a `concern`. The first `case` is the one that its sentence shows."""
        if count:
            before, first = self._counts.get(concern, (0, case))
            self._counts[concern] = (before + int(count), first or self._cases.get(concern, ""))
            self._changed[concern] = None

    def set(self, concern: Concern, count: int, case: str = "") -> None:
        """As `add`, for a `concern` whose `count` and `case` a reader finds anew on each of its passes."""
        self._counts.pop(concern, None)
        self.add(concern, count, case)

    def remember(self, concern: Concern, case: str) -> None:
        """Keep a case for a later stage, which does the counting."""
        self._cases.setdefault(concern, case)

    def restart(self) -> None:
        self._counts.clear()
        self.nonzero.clear()
        self._changed.clear()

    def counts(self) -> Counts:
        return dict(self._counts)

    def is_empty(self) -> bool:
        return not self._counts

    def publish(self) -> None:
        """Turn the counts that have changed into warnings."""
        for concern in self._changed:
            count, case = self._counts[concern]
            key, known = f"{concern.name} {self._place}", self._notices.by_key()
            sentence = f"{self._place}: {concern.value.format(n=f'{count:,}', case=printable(case))}"
            if key not in known and sum(other.startswith(f"{concern.name} ") for other in known) >= _INPUTS_LISTED:
                key, sentence = concern.name, f"More inputs have this warning than are listed. The latest is {sentence}"
            self._notices.add(key, sentence)
        self._changed.clear()

    def warn(self, concern: Concern, count: int, case: str = "") -> None:
        """Add `count` and `case` to a `concern`, and publish it at once."""
        self.add(concern, count, case)
        self.publish()


class StreamTallies:
    """A tally for each source of a stream. It is named by its first case, since a resumed run may not count anew."""

    def __init__(self, notices: Notices) -> None:
        self._notices, self._tallies = notices, dict[str, Concerns]()

    def of(self, source: str, place: str) -> Concerns:
        if source not in self._tallies and len(self._tallies) >= _MOST_SOURCES:
            source = "other sources"
        if source not in self._tallies or self._tallies[source].is_empty():
            self._tallies[source] = Concerns(self._notices, f"{source}, from {place} on")
        return self._tallies[source]
