"""The record of a run or a probe: every shot, and all that is known of each job. See docs/reference/record.md."""
