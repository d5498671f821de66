"""What the classes and the traits mean."""
