"""The user's description of a problem, its checks, and its lowering to a chain and terms."""
