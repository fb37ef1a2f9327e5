"""Traces a replication, and makes programs of it that compute many."""
