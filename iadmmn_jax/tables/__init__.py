"""Read users' files. Private: the command line is the interface."""
