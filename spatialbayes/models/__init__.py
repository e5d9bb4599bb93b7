"""One package for each method: arrays in, frozen dataclasses out. All of it is private."""
