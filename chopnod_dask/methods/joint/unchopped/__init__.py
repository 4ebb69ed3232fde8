"""An unchopped map as one more term of the joint fit."""
