"""From files to files: everything that one reconstruction does."""
