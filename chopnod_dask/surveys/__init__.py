"""Many fields in one run, which survives bad fields, lost workers and its own death."""
