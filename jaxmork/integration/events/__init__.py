"""Hits of conditions and schedules, and the resets that they cause."""
