"""Problems, noise, ensembles and results."""
