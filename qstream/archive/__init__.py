"""Archives of states: written once by `encode`, and measured any number of times. See docs/reference/archive.md."""
