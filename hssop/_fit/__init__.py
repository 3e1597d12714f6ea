"""Maximum likelihood for `hssop.gp.fit`. `estimate` is the entry, and `search` the optimizer."""
