"""Problems, trials, their storage, and the loop that runs a search."""
