"""Rewrites a trace for the device that will run it, and compiles it."""
