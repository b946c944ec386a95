"""Neutrino-telescope events, stored in quantum states and read back."""
