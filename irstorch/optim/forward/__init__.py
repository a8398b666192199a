"""The forward model: from the variables of a design to the rates, the power and the design itself."""
