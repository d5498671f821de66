"""How work runs: on threads, devices and executors, side by side, and from checkpoints."""
