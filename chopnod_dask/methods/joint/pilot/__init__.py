"""The small fits that measure each frame's model before the sky is fitted."""
