"""The searches that choose states. docs/explanation/encoder.md explains how they fit together."""
