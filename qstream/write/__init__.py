"""Events to states: reading, packing into bits, and encoding. Nothing here knows a chip."""
