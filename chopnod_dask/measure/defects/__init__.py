"""What detectors and pipelines do to pixels. docs/inputs.md says how each defect is known."""
