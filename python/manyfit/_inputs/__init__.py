"""Reads arguments and data as users give them, or says what is wrong with them."""
