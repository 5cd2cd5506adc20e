"""Runs jobs on any executor, and keeps their results in a checkpoint. It knows no radio."""
