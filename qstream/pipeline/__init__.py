"""Putting a stream together: opening its parts, building the streamz graph, and watching it until it ends."""
