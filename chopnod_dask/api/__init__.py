"""The public functions and classes, with the steps that the command shares with them."""
