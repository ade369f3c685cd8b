"""Readers of the results of SDKs and of other libraries."""
