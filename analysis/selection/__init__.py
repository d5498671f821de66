"""How many classes and traits there are: searches, criteria and tests."""
