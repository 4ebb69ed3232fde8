"""What detectors and pipelines do to pixels. docs/inputs.md says how each defect is known.

`screening.py` applies the other files in turn.
After changing one of their thresholds, run tests/frames/test_defects.py.
"""
