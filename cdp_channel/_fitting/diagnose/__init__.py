"""Observations of the data, the trial of remedies, and the words for both."""
