"""Runs one search: here or on an executor, with progress, printing and checks."""
