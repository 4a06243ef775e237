"""Maximum likelihood by EM: for one matrix or a batch, with its bootstrap and diagnostics."""
