"""Signed questions to a master: writes and listings from any peer."""
