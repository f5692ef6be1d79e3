"""Sampled tests of what a block declares. They can show a claim false, and never prove one."""
