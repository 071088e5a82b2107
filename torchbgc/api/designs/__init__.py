"""The command `rank_designs`."""
