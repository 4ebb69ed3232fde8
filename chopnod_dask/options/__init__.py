"""What users can set, each option declared once for the command, manifests and the library.

`declaration.py` says how. Each other file holds groups of options, as frozen dataclasses that check
themselves.
"""
