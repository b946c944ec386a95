"""Readouts decide what to measure next, and turn the outcomes into states."""
