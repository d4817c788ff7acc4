"""The ways of integrating a standard form, and the choice among them."""
