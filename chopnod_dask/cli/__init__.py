"""The `chopnod` command. Modules here import nothing heavy until their command runs."""
