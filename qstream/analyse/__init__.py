"""Bits to rows: unpacking the events, scoring them, and committing the result."""
