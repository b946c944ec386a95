"""Arrow data with a row for each hit."""

from collections.abc import Callable, Mapping

import pyarrow as pa

from qstream.formats import columns
from qstream.formats.arrow.leaves import Leaf
from qstream.formats.interface import Source
from qstream.formats.numbers import check_kinds, is_numeric
from qstream.formats.padding import MARKS
from qstream.formats.tables.hit_rows import Cells, TableLayout


class HitLeaves:
    """Finds the columns of a table of hits in a schema. The arguments are those of `EventRows`."""

    def __init__(
        self, leaves: list[Leaf], source: Source, may_lack_positions: Callable[[Leaf], bool] = lambda x: True
    ) -> None:
        self._leaves = flat = [leaf for leaf in leaves if not leaf.depth]
        names, options = [leaf.name for leaf in flat], source.options
        x = columns.places_of("x", names, options.columns)
        looks_up = options.geometry is not None and (not x or may_lack_positions(flat[x[0]]))
        self.layout = TableLayout(names, source, [leaf.name for leaf in flat if is_numeric(leaf.kind)], looks_up)
        numbers = self.layout.hits.roles.keys() - self.layout.hits.spare_roles - set(MARKS)
        check_kinds({leaf.name: leaf.kind for role, leaf in self.of(self.layout.roles).items() if role in numbers})

    def of(self, roles: Mapping[str, int]) -> dict[str, Leaf]:
        return {role: self._leaves[place] for role, place in roles.items()}

    def cells(self, rows: pa.RecordBatch, roles: Mapping[str, int], start: int) -> Cells:
        found = {
            role: leaf.coded(rows) if role == "label" else leaf.first(rows) for role, leaf in self.of(roles).items()
        }
        return Cells(found, range(start, start + len(rows)))
