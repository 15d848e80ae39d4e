"""Studies for planners, one subpackage each. The live path never imports them."""
