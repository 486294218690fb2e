"""Lockdown schedules side by side."""
