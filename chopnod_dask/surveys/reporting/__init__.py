"""What a survey tells of its fields: their pictures and verdicts, the status and the report."""
