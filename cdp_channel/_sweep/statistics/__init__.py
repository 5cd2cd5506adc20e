"""Totals that add up, their intervals, and when a run has had enough. They know no radio."""
