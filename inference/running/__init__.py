"""Run work on threads, devices and executors, in vectorised batches, and from checkpoints."""
