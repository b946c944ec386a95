"""`probe`: known states, measured to find out what a chip does to them and what its jobs cost."""
