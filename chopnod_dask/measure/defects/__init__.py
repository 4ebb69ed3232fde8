"""What detectors and pipelines do to pixels. docs/inputs.md says how each defect is known.

After changing one of their thresholds, run tests/pipeline/test_defects.py.
"""
