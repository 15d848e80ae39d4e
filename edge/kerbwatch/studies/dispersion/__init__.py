"""How emissions from roads and stacks spread, hour by hour or over a year."""
