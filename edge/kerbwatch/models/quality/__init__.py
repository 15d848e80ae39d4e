"""The flags that the edge adds to a station's own."""
