"""Slates, metrics, and the array tools that everything else builds on."""
