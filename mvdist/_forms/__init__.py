"""The two standard forms, slabs and quadrics, and the reductions to them."""
