"""Exact maximum-likelihood detection, and its error rate."""
