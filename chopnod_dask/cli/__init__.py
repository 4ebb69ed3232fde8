"""The `chopnod` command, which starts in `main.py`.

`flags.py` makes the flags from the declarations in `options/`, and `terminal.py` prints. Each other file
holds one or two subcommands, and imports nothing heavy until one of them runs.
"""
