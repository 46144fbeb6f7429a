"""Slices a batch into chunks, and decides where each is fitted."""
