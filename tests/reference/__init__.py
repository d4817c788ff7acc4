"""Independent formulas that the tests take as the truth."""
