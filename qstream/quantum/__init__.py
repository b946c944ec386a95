"""From states to measurement outcomes: circuits, patches of a chip, and backends."""
