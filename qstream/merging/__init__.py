"""Joining runs without measuring anything: the shards of one input, or runs of different inputs."""
