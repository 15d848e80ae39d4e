"""What the edge makes of a record, and sums of those over longer spans."""
