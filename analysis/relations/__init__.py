"""How the classes relate to other variables and to other partitions."""
