"""Ways to turn a target and a key into samples."""
