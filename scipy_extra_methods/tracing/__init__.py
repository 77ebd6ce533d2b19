"""Kinks: declaring them, and finding them in plain functions."""
