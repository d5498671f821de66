"""Tables of answers: reading, item types and levels, encoding, and data sets."""
