"""A problem is a program with its data. Each structure of latent variables has its own kind."""
