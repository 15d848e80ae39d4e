"""The camera vehicle counter: video in, passes out. Most of it needs the `camera` extra."""
