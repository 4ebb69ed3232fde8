"""The objective of the default method, and its minimisation."""
