"""Read users' tables. `read_interactions` is the public way in."""
