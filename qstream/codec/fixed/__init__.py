"""Fixed contexts: they are the same for all data, and the encoder chooses only the values."""
