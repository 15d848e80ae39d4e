"""How much of a measured concentration comes from traffic, heating and the background."""
