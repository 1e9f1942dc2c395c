"""The checks. Each takes the evidence of one run and yields findings."""
