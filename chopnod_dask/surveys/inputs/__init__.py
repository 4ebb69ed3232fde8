"""The fields of a survey and their options, from a folder of frames or from a manifest."""
