"""The numerical work behind mvdist.tolerance."""
