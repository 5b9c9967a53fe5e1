"""The driver over samplers: batches, devices, progress and checkpoints."""
