"""Judging and drawing each field on its worker, and writing the summary and the report."""
