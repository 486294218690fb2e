"""Telling reporting faults from the epidemic."""
